// What the diagram shows: the live state, or a scene that is set apart from it.

import { keyOf, told } from "./cascades.js";
import { ask, pause } from "./daemon.js";
import { Diagram } from "./diagram.js";
import { $, figure, mw, say } from "./dom.js";

const STEP_MS = 1200;
const BETWEEN_FLOWS_MS = 700;

export class Stage {
  diagram = new Diagram();
  scene = null;
  #route = null;
  #live = null;
  #liveShares = new Map();
  #isWanted = false;
  #timer = 0;

  constructor(onChange) {
    this.onChange = onChange;
    $("back").onclick = () => this.#step(this.scene.at - 1);
    $("forward").onclick = () => this.#step(this.scene.at + 1);
    this.#follow();
  }

  open(grid) {
    [this.#route, this.#live] = [`console/${encodeURIComponent(grid)}`, null];
    this.diagram.load(null);
    this.close();
  }

  refresh(risk) {
    const total = risk.risk.loss_mw.estimate;
    this.#liveShares = new Map(risk.breakdown.by_element.map((each) => [each.element, Math.min(each.loss_mw / total, 1)]));
    this.#isWanted = true;
  }

  close() {
    this.scene = null;
    this.#step();
    this.onChange();
  }

  async play(path, outages, title) {
    const scene = (this.scene = { key: keyOf(path, outages), title, frames: [], at: 0, note: "loading" });
    this.#step(0);
    this.onChange();
    try {
      const { model, frames } = await ask(`${this.#route}/frames`, { outages, events: path.events, until_min: path.until_min });
      while (!this.diagram.network && scene === this.scene) await pause(100);
      if (model !== this.diagram.network?.model) throw new Error("the network has changed");
      scene.frames = frames;
    } catch (error) {
      scene.note = `cannot be shown: ${error.message}`;
    }
    if (scene !== this.scene) return;
    const [first, last] = [new Set(scene.frames[0]?.out), scene.frames.at(-1)];
    const struck = last?.out.filter((row) => !first.has(row)).map((row) => this.diagram.network.branches.from[row]);
    if (struck?.length) this.diagram.goTo([...struck, ...last.dark]);
    this.#step(0, true);
  }

  #step(at, isPlaying = false) {
    clearTimeout(this.#timer);
    const { scene, diagram } = this;
    $("scene").hidden = !scene;
    $("view").classList.toggle("scene", Boolean(scene));
    const frame = scene?.frames[(scene.at = Math.max(Math.min(at, scene.frames.length - 1), 0))];
    if (scene) {
      const count = scene.frames.length;
      const step = count > 1 ? `Step ${scene.at + 1} of ${count}, ${figure(frame.at_min)} min: ${told(frame)}. ` : "";
      const dark = frame && `${frame.dark.length} ${frame.dark.length === 1 ? "bus" : "buses"} dark`;
      say("caption", `${scene.title}. ${frame ? `${step}${mw(frame.lost_mw)} lost, ${dark}.` : scene.note}`);
      $("player").hidden = count < 2;
      if (isPlaying && scene.at < count - 1) this.#timer = setTimeout(() => this.#step(scene.at + 1, true), STEP_MS);
    }
    Object.assign(diagram, { frame: frame ?? this.#live, shares: this.#liveShares }).draw();
  }

  // One request at a time, however fast results come.
  async #follow() {
    for (;;) {
      const [route, isWanted] = [this.#route, this.#isWanted];
      this.#isWanted = false;
      try {
        if (isWanted) await this.#fetchLive(route);
      } catch {
        // Old flows must not pass for the present ones.
        [this.#live, this.#isWanted] = [null, true];
      }
      if (isWanted && !this.scene) this.#step();
      await pause(isWanted ? BETWEEN_FLOWS_MS : 50);
    }
  }

  async #fetchLive(route) {
    const { model, frames } = await ask(`${route}/frames`, {});
    const network = model === this.diagram.network?.model ? null : await ask(`${route}/diagram`);
    if (route !== this.#route) return;
    if (network && this.diagram.network) this.close();
    if (network) this.diagram.load(network);
    if (model !== this.diagram.network.model) throw new Error("the model has changed");
    this.#live = frames[0];
  }
}
