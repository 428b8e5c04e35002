// What the diagram shows: the live state, or a scene that is set apart from it.
//
// A scene is a plan, a what-if or a cascade. One loop fetches the live flows, and goes on behind a scene.

import { isWorse } from "./currency.js";
import { ask, consoleRoute, pause } from "./daemon.js";
import { highestLoading } from "./diagram.js";
import { byId, setText } from "./dom.js";
import { change, counted, figure, mw } from "./format.js";
import { Network } from "./network.js";
import { troubleSpots } from "./trouble.js";

const STEP_MS = 1200;
const BETWEEN_FLOWS_MS = 700;
const IDLE_MS = 50;
const LEAST_LOSS_MW = 1e-3;
const NOTABLE_RISE = 0.01;
const PLAN_STAGES = {
  present: "before the plan",
  plan: "after its switching",
  redispatch: "after its re-dispatch",
};

export class Scenes {
  /** The scene on show, or null if the diagram is live. */
  current = null;
  #diagram;
  #onChange;
  #grid = null;
  #risk = null;
  #spots = [];
  #trouble = [];
  #outages = "";
  #liveFrame = null;
  #isLiveFrameOld = false;
  #fault = null;
  #timer = 0;

  /** `onChange` is called when a scene opens or closes, and when the network has been loaded. */
  constructor(diagram, onChange) {
    this.#diagram = diagram;
    this.#onChange = onChange;
    byId("back").onclick = () => this.#showStep(this.current.step - 1);
    byId("forward").onclick = () => this.#showStep(this.current.step + 1);
    byId("trouble").onclick = () => this.#goToNextTrouble();
    this.#followLive();
  }

  /** Begin again on a grid. A daemon that has restarted may have another network. */
  reset(grid) {
    this.#grid = grid;
    this.#liveFrame = null;
    this.#risk = null;
    this.#diagram.load(null);
    this.#findTrouble();
    this.close();
  }

  /** Take a new live risk. The view follows new trouble, unless the operator has moved it. */
  follow(risk) {
    const diagram = this.#diagram;
    const outages = JSON.stringify(risk.outages);
    if (outages !== this.#outages) {
      // Neither a scene nor the old flows may hide a new outage.
      this.#outages = outages;
      this.#liveFrame = null;
      this.close();
    } else if (this.current && this.#risk && isWorse(risk, this.#risk)) {
      this.close();
    }
    this.#risk = risk;
    this.#isLiveFrameOld = true;
    if (this.#findTrouble() && !this.current && !diagram.isMovedByHand) diagram.goTo(this.#trouble);
  }

  #findTrouble() {
    const { network } = this.#diagram;
    const known = this.#spots.flat();
    const shown = this.#trouble;
    const spots = this.#risk && network ? troubleSpots(this.#risk, network) : [];
    const withNews = spots.find((spot) => spot.some((name) => !known.includes(name)));
    const kept = spots.find((spot) => spot.some((name) => shown.includes(name)));
    this.#spots = spots;
    this.#trouble = withNews ?? kept ?? spots[0] ?? [];
    byId("trouble").disabled = !spots.length;
    setText("trouble", spots.length > 1 ? `Next trouble (${spots.length} places)` : "Go to the trouble");
    return Boolean(withNews) || (shown.length > 0 && !kept);
  }

  #goToNextTrouble() {
    const spots = this.#spots;
    this.#trouble = spots[(spots.indexOf(this.#trouble) + 1) % spots.length];
    this.#diagram.goTo(this.#trouble);
  }

  close() {
    const wasOpen = Boolean(this.current);
    this.current = null;
    this.#showStep(0);
    if (wasOpen && !this.#diagram.isMovedByHand) this.#diagram.goTo(this.#trouble);
    this.#onChange();
  }

  /**
   * Open a scene. `request` is the body that asks for its frames, and `marks` are a plan's.
   *
   * A cascade is played from its start. A plan is shown complete, and its stages can be stepped through.
   */
  async open({ key, title, request, marks = [] }) {
    const scene = {
      key,
      title,
      marks,
      isPlan: Boolean(request.plan),
      frames: [],
      step: 0,
      note: "Being worked out.",
    };
    this.current = scene;
    this.#showStep(0);
    this.#onChange();
    try {
      const { model, frames } = await ask(consoleRoute(this.#grid, "frames"), request);
      while (!this.#diagram.network && scene === this.current) await pause(IDLE_MS);
      if (model !== this.#diagram.network?.model) throw new Error("the network has changed");
      scene.frames = frames;
    } catch (error) {
      scene.note = `It cannot be shown: ${error.message}. The diagram shows the live state.`;
    }
    if (scene !== this.current) return;
    if (scene.isPlan) this.#showStep(scene.frames.length - 1);
    else this.#showStep(0, true);
    if (scene.frames.length) this.#diagram.goTo(this.#affectedBy(scene, request));
  }

  /** Give the what-if on show its own assessment, for the shares of the risk. */
  setAnswer(answer) {
    this.current.answer = answer;
    this.#showStep(this.current.step);
  }

  retitle(title) {
    if (title === this.current.title) return;
    this.current.title = title;
    this.#showStep(this.current.step);
  }

  /** Return the names of what a scene marks, trips, overloads or leaves dark. */
  #affectedBy({ frames, marks }, { outages = [] }) {
    const { branches, buses } = this.#diagram.network;
    const last = frames.at(-1);
    const outAlready = new Set(this.#liveFrame?.out);
    const tripped = last.out.filter((row) => !outAlready.has(row));
    const liveLoading = (row) => this.#liveFrame?.loading[row] ?? 0;
    const overloaded = [...last.loading.keys()].filter(
      (row) => last.loading[row] > 1 && (liveLoading(row) <= 1 || last.loading[row] > liveLoading(row) + NOTABLE_RISE),
    );
    return [
      ...(outages.length ? outages : this.#trouble),
      ...marks.map((mark) => mark.element),
      ...[...tripped, ...overloaded].map((row) => branches.element[row]),
      ...last.dark.map((row) => buses.element[row]),
    ];
  }

  #showStep(step, isPlaying = false) {
    clearTimeout(this.#timer);
    const scene = this.current;
    const diagram = this.#diagram;
    byId("scene").hidden = !scene;
    byId("view").classList.toggle("scene", Boolean(scene));
    diagram.frame = this.#liveFrame;
    diagram.marks = [];
    const assessment = scene ? scene.frames.length > 0 && scene.answer : this.#risk;
    diagram.shares = assessment ? sharesOf(assessment) : null;
    if (scene) {
      const lastStep = scene.frames.length - 1;
      scene.step = Math.max(Math.min(step, lastStep), 0);
      diagram.frame = scene.frames[scene.step] ?? this.#liveFrame;
      diagram.marks = scene.frames.length ? scene.marks : [];
      setText("caption", `${scene.title}. ${scene.frames.length ? caption(scene, diagram.network) : scene.note}`);
      byId("player").hidden = lastStep < 1;
      if (isPlaying && scene.step < lastStep) {
        this.#timer = setTimeout(() => this.#showStep(scene.step + 1, true), STEP_MS);
      }
    }
    const waiting = diagram.network ? "Working out the flows…" : "Laying out the network…";
    setText("waiting", diagram.frame || !this.#risk ? "" : (this.#fault ?? waiting));
    diagram.draw();
  }

  /** Fetch the live flows whenever the risk has changed: one request at a time, however fast results come. */
  async #followLive() {
    for (;;) {
      if (!this.#isLiveFrameOld) {
        await pause(IDLE_MS);
        continue;
      }
      this.#isLiveFrameOld = false;
      try {
        await this.#fetchLive(this.#grid);
        this.#fault = null;
      } catch (error) {
        // Old flows must not pass for the present ones.
        this.#liveFrame = null;
        this.#fault = `The flows cannot be shown: ${error.message}.`;
        this.#isLiveFrameOld = true;
      }
      if (!this.current) this.#showStep(0);
      await pause(BETWEEN_FLOWS_MS);
    }
  }

  async #fetchLive(grid) {
    const diagram = this.#diagram;
    const outages = this.#outages;
    const { model, frames } = await ask(consoleRoute(grid, "frames"), {});
    const columns = model === diagram.network?.model ? null : await ask(consoleRoute(grid, "diagram"));
    if (grid !== this.#grid) return;
    if (columns) {
      if (diagram.network) this.close();
      diagram.load(new Network(columns));
      this.#findTrouble();
      diagram.goTo(this.#trouble);
      this.#onChange();
    }
    if (model !== diagram.network?.model) throw new Error("the network has changed");
    if (outages === this.#outages) this.#liveFrame = frames[0];
  }
}

function sharesOf({ risk, breakdown }) {
  const totalMw = risk.loss_mw.estimate || 1;
  return new Map(breakdown.by_element.map((each) => [each.element, Math.min(each.loss_mw / totalMw, 1)]));
}

/** Return what a cascade has lost as its button counts it, which leaves out what is lost at once. */
function cascadeLoss(frames) {
  const laterMw = frames.reduce((sum, frame) => sum + (frame.at_min ? frame.loss_mw : 0), 0);
  const atOnceMw = frames.findLast((frame) => !frame.at_min).lost_mw;
  const parts = [laterMw > LEAST_LOSS_MW && `${mw(laterMw)} lost`, atOnceMw && `${mw(atOnceMw)} lost at once`];
  return parts.filter(Boolean).join(" besides ") || "no load lost";
}

function caption({ frames, step, isPlan }, { hasSubstations }) {
  const places = hasSubstations ? ["substation"] : ["bus", "buses"];
  const frame = frames[step];
  const moment = isPlan ? PLAN_STAGES[frame.what] : `${figure(frame.at_min)} min, ${change(frame)}`;
  const lost = frame.lost_mw ? `${mw(frame.lost_mw)} lost${isPlan ? "" : " at once"}` : "no load lost";
  const facts = [
    highestLoading(frame),
    frame.at_min ? cascadeLoss(frames.slice(0, step + 1)) : lost,
    frame.dark.length && `${counted(frame.dark.length, ...places)} dark`,
  ];
  const start = frames.length > 1 ? `Step ${step + 1} of ${frames.length}, ${moment}` : "Before any relay acts";
  return `${start}: ${facts.filter(Boolean).join(", ")}.`;
}
