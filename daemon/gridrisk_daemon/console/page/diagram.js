// The network diagram: which part of the grid is in view, and what is drawn on it.

import { remPx } from "./dom.js";
import { percent } from "./format.js";
import { Painter } from "./painter.js";

const SETTLE_MS = 120;
// A view of some trouble takes in its neighbours, ring by ring, until it has about this many buses.
const BUSES_IN_FOCUS = 20;
const MOST_RINGS = 3;
const MARGIN_REM = 3;
const REACH_REM = 0.7;
// A faint branch must be this much nearer to the pointer than a plain one to be chosen instead.
const FAINT_HANDICAP_REM = 0.4;
// These are in pixels for each of the layout's units, of which the whole grid spans 100,000.
const LEAST_SCALE = 1e-3;
const MOST_SCALE = 50;
const LEAST_SPAN = 500;

export function highestLoading({ loading, accepted }) {
  const highest = loading.reduce((most, each, row) => (accepted.includes(row) ? most : Math.max(most, each)), 0);
  return `highest loading ${percent(highest)}${accepted.length ? ` besides ${accepted.length} accepted` : ""}`;
}

export class Diagram {
  network = null;
  /** The flows and outages to draw, or null if they are not known. */
  frame = null;
  /** The marks of a plan's actions, each with an `element` and a `text`. */
  marks = [];
  /** Each element's share of the risk, by name, or null if that is not known for what is drawn. */
  shares = null;
  chosenColouring = "loading";
  selected = null;
  /** Whether the operator has panned or zoomed since the view was last set. */
  isMovedByHand = false;

  #canvas;
  #onDraw;
  #painter = null;
  #focus = null;
  #view = { scale: 1, x: 0, y: 0 };
  #paintedView = this.#view;
  #timer = 0;

  /** The canvas fills its parent. `onDraw` is called after each drawing. */
  constructor(canvas, onDraw = () => {}) {
    this.#canvas = canvas;
    this.#onDraw = onDraw;
    new ResizeObserver(() => (this.isMovedByHand ? this.draw() : this.#fit())).observe(canvas.parentElement);
  }

  get colouring() {
    return this.shares ? this.chosenColouring : "loading";
  }

  load(network) {
    this.network = network;
    this.frame = null;
    this.selected = null;
    this.showWhole();
  }

  showWhole() {
    this.#focus = null;
    this.#fit();
  }

  /** On a large grid, go to these named elements and their neighbours, and draw the rest faintly. */
  goTo(names) {
    const { network } = this;
    let buses = new Set(network?.busesOf(names));
    if (!buses.size || !network.isLarge) {
      this.showWhole();
      return;
    }
    buses = network.around(buses);
    for (let ring = 1; ring < MOST_RINGS && buses.size < BUSES_IN_FOCUS; ring++)
      buses = network.around(buses);
    this.#focus = buses;
    this.#fit();
  }

  pan(east, south) {
    const { scale, x, y } = this.#view;
    this.#move({ scale, x: x + east, y: y + south });
  }

  /** Zoom about a pixel, or about the middle. */
  zoom(factor, pixel) {
    const { scale, x, y } = this.#view;
    const { width, height } = this.#size();
    const [atX, atY] = pixel ?? [width / 2, height / 2];
    if (scale * factor < LEAST_SCALE || scale * factor > MOST_SCALE) return;
    this.#move({ scale: scale * factor, x: atX + (x - atX) * factor, y: atY + (y - atY) * factor });
  }

  /** Return the substation, or the bus that stands alone, whose symbol is at a pixel, or null. */
  substationAt(pixel) {
    const row = this.#painter?.busAt(pixel) ?? null;
    return row === null ? null : this.network.substation(row);
  }

  /** Return the branch that is drawn nearest to a pixel, or null if none is near. */
  branchAt(pixel) {
    if (!this.#painter) return null;
    let nearest = null;
    let leastPx = REACH_REM * remPx();
    for (const [row, name] of this.network.branches.element.entries()) {
      if (!this.#painter.isDrawn(row)) continue;
      const [start, middle, end] = this.#painter.course(row);
      let distancePx = Math.min(distance(pixel, start, middle), distance(pixel, middle, end));
      if (!this.#painter.isPlain(row)) distancePx += FAINT_HANDICAP_REM * remPx();
      if (distancePx < leastPx) {
        nearest = this.network.find(name);
        leastPx = distancePx;
      }
    }
    return nearest;
  }

  draw() {
    clearTimeout(this.#timer);
    const { network, frame, marks, colouring, selected } = this;
    const canvas = this.#canvas;
    const { width, height } = this.#size();
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    canvas.style.transform = "";
    this.#paintedView = this.#view;
    this.#painter = null;
    if (network) {
      const context = canvas.getContext("2d");
      context.scale(devicePixelRatio, devicePixelRatio);
      const { scale, x, y } = this.#view;
      const placeOf = (bus) => [x + scale * network.buses.x[bus], y - scale * network.buses.y[bus]];
      const shown = {
        network,
        frame,
        marks,
        colouring,
        selected,
        values: this.#values(),
        focus: this.#focus,
      };
      this.#painter = new Painter(context, { ...shown, placeOf, width, height });
      this.#painter.paint();
    }
    canvas.setAttribute("aria-label", this.#description());
    this.#onDraw();
  }

  #values() {
    if (this.colouring === "risk")
      return this.network.branches.element.map((name) => this.shares.get(name) ?? 0);
    return this.frame?.loading ?? [];
  }

  #description() {
    const { frame, marks } = this;
    if (!frame) return "Diagram, with no flows yet";
    const facts = [
      `${frame.out.length + frame.links_out.length} out`,
      `${frame.dark.length} dark`,
      highestLoading(frame),
    ];
    if (frame.switched.length) facts.push(`switching in ${frame.switched.length}`);
    if (marks.length) facts.push(`${marks.length} marked`);
    return `Diagram: ${facts.join(", ")}`;
  }

  #size() {
    const { clientWidth: width, clientHeight: height } = this.#canvas.parentElement;
    return { width, height };
  }

  /** Set the view to hold the buses in focus, or all of them. */
  #fit() {
    this.isMovedByHand = false;
    if (this.network) {
      const { x, y } = this.network.buses;
      const buses = [...(this.#focus ?? x.keys())];
      const across = extent(buses.map((bus) => x[bus]));
      const up = extent(buses.map((bus) => y[bus]));
      const { width, height } = this.#size();
      const marginPx = MARGIN_REM * remPx();
      const scale = Math.min((width - 2 * marginPx) / across.span, (height - marginPx) / up.span);
      this.#view = { scale, x: width / 2 - scale * across.middle, y: height / 2 + scale * up.middle };
    }
    this.draw();
  }

  /** Shift and stretch the last picture until the hand rests, so that a large grid moves smoothly. */
  #move(view) {
    const painted = this.#paintedView;
    const factor = view.scale / painted.scale;
    const east = view.x - painted.x * factor;
    const south = view.y - painted.y * factor;
    this.#canvas.style.transform = `translate(${east}px, ${south}px) scale(${factor})`;
    this.#view = view;
    this.#focus = null;
    this.isMovedByHand = true;
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.draw(), SETTLE_MS);
  }
}

function extent(values) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  return { middle: (low + high) / 2, span: Math.max(high - low, LEAST_SPAN) };
}

/** Return the distance from a point to the line between two others. */
function distance([x, y], [x1, y1], [x2, y2]) {
  const along = ((x - x1) * (x2 - x1) + (y - y1) * (y2 - y1)) / ((x2 - x1) ** 2 + (y2 - y1) ** 2 || 1);
  const within = Math.min(Math.max(along, 0), 1);
  return Math.hypot(x1 + within * (x2 - x1) - x, y1 + within * (y2 - y1) - y);
}
