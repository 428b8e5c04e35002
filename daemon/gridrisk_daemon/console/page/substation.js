// The panel with one substation's single-line diagram. It stands in the network's place, and shows its frame.

import { ask, consoleRoute } from "./daemon.js";
import { byId, fill, html, setText } from "./dom.js";
import { figure } from "./format.js";
import { canTrip, whatIfText } from "./readings.js";
import { deviceKey, deviceReading, farSubstation, singleLine } from "./single-line.js";
import { deviceMarks } from "./switching.js";

/** @import { Frame, Listed, Network } from "./readings.js" */
/** @import { Device, Level, State } from "./single-line.js" */
/** @import { Action } from "./switching.js" */

/**
 * What the page shows now.
 *
 * @typedef {object} Context
 * @property {string} grid
 * @property {Network | null} network
 * @property {Frame | null} frame
 * @property {boolean} isLive
 * @property {{ number: number, actions: Action[] } | null} plan The plan whose switching is to be marked.
 */

/** @typedef {{ substation: Listed, network: Network, levels?: Level[], error?: string }} Opened */

const part = (/** @type {string} */ id) => /** @type {HTMLElement} */ (byId(id));

export class SubstationPanel {
  #context;
  #tryOutage;
  /** @type {Opened | null} */
  #opened = null;
  /** @type {Device | null} */
  #chosen = null;
  /** @type {Element | null} */
  #opener = null;
  /** @type {string | null} The element to bring into view once it has been drawn. */
  #wanted = null;

  /**
   * @param {() => Context} context
   * @param {(target: Listed) => void} tryOutage
   */
  constructor(context, tryOutage) {
    this.#context = context;
    this.#tryOutage = tryOutage;
    part("leave-substation").onclick = () => this.close();
    part("fit").onchange = () => part("switchyards").classList.toggle("whole");
    part("switchyards").addEventListener("keydown", (event) => this.#onKey(event));
  }

  get isOpen() {
    return Boolean(this.#opened);
  }

  /**
   * Open a substation, with the named element or else a plan's first step in view.
   *
   * @param {Listed} substation
   * @param {string} [element]
   */
  async open(substation, element = "") {
    const { grid, network } = this.#context();
    if (!network) return;
    if (!this.#opened) this.#opener = document.activeElement;
    /** @type {Opened} */
    const opened = { substation, network };
    this.#opened = opened;
    this.#chosen = null;
    this.#wanted = element;
    this.show();
    part("substation-title").focus();
    try {
      const query = new URLSearchParams({ name: substation.element });
      const { model, levels } = await ask(consoleRoute(grid, `substation?${query}`));
      if (model !== network.model) throw new Error("the network has changed");
      opened.levels = levels;
    } catch (error) {
      opened.error = /** @type {Error} */ (error).message;
    }
    this.show();
  }

  close() {
    if (!this.#opened) return;
    const hadFocus = part("substation").contains(document.activeElement);
    this.#opened = null;
    this.show();
    if (!hadFocus) return;
    if (this.#opener instanceof HTMLElement) this.#opener.focus();
    if (document.activeElement !== this.#opener || this.#opener === document.body) part("canvas").focus();
  }

  /** Draw the panel again from the page's state. It closes if the network is no longer its own. */
  show() {
    const { network, frame, isLive, plan } = this.#context();
    if (this.#opened && this.#opened.network !== network) this.close();
    const opened = this.#opened;
    part("substation").hidden = !opened;
    document.body.classList.toggle("in-substation", Boolean(opened));
    if (!opened) return;

    const { substation, levels = [], error } = opened;
    const marks = deviceMarks(plan?.actions ?? []);
    const isMarked = levels.some((level) => level.devices.some((device) => marks.has(device.element)));
    part("substation").classList.toggle("scene", !isLive);
    setText("substation-title", `${substation.label}, ${isLive ? "live" : "NOT LIVE"}`);
    let note = isMarked ? `Blue: steps of plan ${plan?.number}` : "";
    if (!frame) note = "The state of its switches is not known yet.";
    if (!opened.levels) note = error ? `It cannot be drawn: ${error}` : "Being drawn…";
    setText("substation-note", note);
    // Without a frame the last drawing stays, unseen, so that the focus and the scrolling are kept.
    part("switchyards").classList.toggle("unknown", !frame);
    if (frame || !opened.levels) this.#draw(levels, frame && { network: opened.network, frame }, marks);
    else fill(part("device"));
  }

  /**
   * @param {Level[]} levels
   * @param {State | null} state
   * @param {Map<string, string[]>} marks
   */
  #draw(levels, state, marks) {
    const wanted = levels.length ? this.#wanted : null;
    const devices = levels.flatMap((level) => level.devices);
    const [firstMarked] = [...marks.keys()].flatMap((name) => devices.filter((d) => d.element === name));
    if (wanted !== null) this.#chosen = devices.find((device) => device.element === wanted) ?? null;

    const controls = { marks, chosen: this.#chosen, choose: (/** @type {Device} */ d) => this.#choose(d) };
    const drawing = (/** @type {Level} */ level) =>
      html("div", {}, html("h3", {}, titleOf(level)), state && singleLine(level, state, controls));
    const jump = (/** @type {Level} */ level, /** @type {number} */ n) => {
      const onclick = () =>
        part("switchyards").children[n].scrollIntoView({ block: "nearest", inline: "start" });
      const isFirst = levels.findIndex((each) => each.nominal_kv === level.nominal_kv) === n;
      return isFirst && level.nominal_kv && html("button", { onclick }, `${figure(level.nominal_kv)} kV`);
    };
    fill(part("switchyards"), levels.map(drawing));
    fill(part("levels"), levels.length > 1 && levels.map(jump));
    fill(part("device"), state && levels.length > 0 && this.#deviceLine(state));

    if (wanted === null) return;
    this.#wanted = null;
    part("switchyards").scrollTo(0, 0);
    nodeOf(this.#chosen ?? firstMarked)?.scrollIntoView({ block: "nearest", inline: "center" });
  }

  /** @param {State} state */
  #deviceLine(state) {
    const device = this.#chosen;
    if (!device) return "Choose a device for its name, or for a what-if.";
    const listed = state.network.find(device.element);
    const far = farSubstation(state.network, device);
    /** @type {(text: string, onclick: () => void) => Node} */
    const button = (text, onclick) => html("button", { "data-key": text, onclick }, text);
    const askAbout = (/** @type {Listed} */ target) => {
      // The button goes once the device is shown as out.
      nodeOf(device)?.focus();
      this.#tryOutage(target);
    };
    return [
      html("span", {}, deviceReading(state, device)),
      listed && canTrip(state, listed) && button(whatIfText(listed), () => askAbout(listed)),
      far && button(`Go to ${far.label}`, () => this.open(far, device.element)),
    ];
  }

  /** @param {Device} device */
  #choose(device) {
    this.#chosen = device;
    this.show();
    nodeOf(device)?.focus();
  }

  /**
   * Let the arrows go from device to device of a level, and Enter choose one.
   *
   * @param {KeyboardEvent} event
   */
  #onKey(event) {
    const step = { ArrowLeft: -1, ArrowRight: 1, Enter: 0, " ": 0 }[event.key];
    const key = event.target instanceof SVGElement && event.target.dataset.key;
    if (step === undefined || !key) return;
    event.preventDefault();
    const devices = (this.#opened?.levels ?? []).flatMap((level) =>
      level.devices.toSorted((a, b) => a.x - b.x || a.y - b.y),
    );
    const next = devices[devices.findIndex((device) => deviceKey(device) === key) + step];
    if (next) this.#choose(next);
  }
}

/** @param {Level} level */
function titleOf({ label, nominal_kv }) {
  return [nominal_kv && `${figure(nominal_kv)} kV`, label].filter(Boolean).join(", ");
}

/**
 * @param {Device | undefined} device
 * @returns {SVGElement | null}
 */
function nodeOf(device) {
  return device ? part("switchyards").querySelector(`[data-key="${CSS.escape(deviceKey(device))}"]`) : null;
}
