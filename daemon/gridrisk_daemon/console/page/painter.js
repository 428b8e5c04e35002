// One picture of the network on a canvas. Whatever has a colour also has a width, a shape or a word.

import { remPx } from "./dom.js";
import { percent } from "./format.js";

// The values from which a branch is drawn as a warning and as an alarm.
const THRESHOLDS = { loading: { warning: 0.8, alarm: 1.0005 }, risk: { warning: 0.05, alarm: 0.25 } };
const MOST_VALUE_LABELS = 14;
const MOST_BUS_LABELS = 200;
const MOST_OUTAGE_MARKS = 300;
const LONGEST_BUS_LABEL = 24;
// One path of thousands of lines is far slower to stroke than many short ones.
const BRANCHES_PER_PATH = 50;
const FAINT = 0.22;
const LEAST_SYMBOL_PX = 2;
// A branch within a substation is a stub. Each further one is turned by this angle.
const STUB_REM = 1.5;
const STUB_TURN_RAD = 2.4;
// The mark of an open end stands this far from its substation, on a line that is long enough.
const OPEN_END_REM = 1.3;
// Where a label is tried, in label widths and heights from its anchor, until it covers no other.
const BESIDE = [
  [0, -1],
  [0, 1],
  [0.6, 0],
  [-0.6, 0],
  [0, -2],
  [0, 2],
  [0.6, -1],
  [-0.6, 1],
  [0, -3],
  [0, 3],
];
const BELOW_OR_ABOVE = [
  [0, 0.9],
  [0, -0.9],
];

export class Painter {
  #context;
  #picture;
  #network;
  #places;
  #style;
  #rem = remPx();
  #visibleBuses;
  #busPx;
  #boldPx;
  #labelBoxes = [];

  /**
   * `picture` has the `network`, a `frame` of flows, each branch's `values` by `colouring`, a plan's `marks`,
   * the `selected` element, the buses in `focus`, and `placeOf(bus)` on a canvas of `width` by `height`.
   */
  constructor(context, picture) {
    this.#context = context;
    this.#picture = picture;
    this.#network = picture.network;
    this.#style = getComputedStyle(context.canvas);
    this.#places = this.#network.buses.x.map((_, bus) => picture.placeOf(bus));
    this.#visibleBuses = [...this.#places.keys()].filter((bus) => this.#isVisible(this.#places[bus]));
    // Symbols grow with the room that each bus has.
    const count = Math.min(this.#visibleBuses.length, picture.focus?.size ?? Infinity);
    const roomPx = Math.sqrt((picture.width * picture.height) / (count + 1));
    this.#busPx = Math.min(Math.max(roomPx / 22, 0.6), 0.22 * this.#rem);
    this.#boldPx = Math.max(this.#busPx, 0.11 * this.#rem);
  }

  paint() {
    const { frame, values, colouring, focus } = this.#picture;
    const { branches } = this.#network;
    const { warning } = THRESHOLDS[colouring];
    const out = new Set(frame?.out);
    const off = new Set(frame?.off);
    const closed = [...branches.from.keys()].filter(
      (branch) => !out.has(branch) && !off.has(branch) && this.isDrawn(branch),
    );

    this.#paintHighlights();
    this.#context.globalAlpha = FAINT;
    this.#paintBranches(
      closed.filter((branch) => !this.isPlain(branch)),
      0.4,
    );
    const isFaint = (branch) => !this.isPlain(branch);
    const idle = [...off].filter((branch) => this.isDrawn(branch));
    this.#stroke(idle.filter(isFaint), "wire", 0.5, [1, 3]);
    this.#context.globalAlpha = 1;
    this.#stroke(
      idle.filter((branch) => !isFaint(branch)),
      "wire",
      Math.max(this.#busPx / 2.5, 0.5),
      [1, 3],
    );
    const plain = closed.filter((branch) => this.isPlain(branch));
    this.#paintBranches(plain, 1);
    this.#stroke([...out], "ink", this.#boldPx / 2, [4, 4]);
    const buses = this.#visibleBuses.filter((bus) => !focus || focus.has(bus));
    this.#paintBuses(buses);

    // Labels are written in order of importance, because a later one gives way to an earlier one.
    const stressed = plain
      .filter((branch) => values[branch] >= warning)
      .sort((a, b) => values[b] - values[a]);
    this.#markOutages([...out]);
    this.#paintLinks();
    this.#labelChoices();
    this.#labelValues(stressed);
    if (buses.length < MOST_BUS_LABELS) this.#labelBuses(buses, [...out, ...stressed]);
  }

  /** Return whether a branch is drawn in full, and not faintly. An overload is, wherever it lies. */
  isPlain(branch) {
    const { focus, values, colouring } = this.#picture;
    const { from, to } = this.#network.branches;
    const isInFocus = !focus || (focus.has(from[branch]) && focus.has(to[branch]));
    return isInFocus || values[branch] >= THRESHOLDS[colouring].alarm;
  }

  /** Return whether a branch is drawn at all. One within a substation is only if it needs attention. */
  isDrawn(branch) {
    const { frame, values, colouring, selected, marks } = this.#picture;
    const { from, to, element } = this.#network.branches;
    if (from[branch] !== to[branch] || values[branch] >= THRESHOLDS[colouring].warning) return true;
    return frame?.out.includes(branch) || [selected, ...marks].some((each) => each?.element === element[branch]);
  }

  /** Return the row of the bus whose symbol is at a pixel, or null. */
  busAt([x, y]) {
    let nearest = null;
    let leastPx = 2.2 * this.#busPx + 1;
    for (const bus of this.#visibleBuses) {
      const distancePx = Math.hypot(this.#places[bus][0] - x, this.#places[bus][1] - y);
      if (distancePx < leastPx && (this.#picture.focus?.has(bus) ?? true)) [nearest, leastPx] = [bus, distancePx];
    }
    return nearest;
  }

  /** Return a branch's start, middle and end in pixels. Parallel circuits bow apart. */
  course(branch) {
    const { from, to, lane } = this.#network.branches;
    const [x1, y1] = this.#places[from[branch]];
    const [x2, y2] = this.#places[to[branch]];
    if (from[branch] === to[branch]) {
      const angle = STUB_TURN_RAD * lane[branch] - Math.PI / 4;
      const tip = [x1 + STUB_REM * this.#rem * Math.cos(angle), y1 + STUB_REM * this.#rem * Math.sin(angle)];
      return [[x1, y1], tip, tip];
    }
    const bow = (lane[branch] * 3 * this.#busPx) / (Math.hypot(x2 - x1, y2 - y1) || 1);
    const middle = [(x1 + x2) / 2 + bow * (y1 - y2), (y1 + y2) / 2 + bow * (x2 - x1)];
    return [[x1, y1], middle, [x2, y2]];
  }

  #paintHighlights() {
    const { selected, marks } = this.#picture;
    if (selected?.kind === "branches") this.#stroke([selected.row], "rule", 0.9 * this.#rem);
    this.#context.globalAlpha = 0.35;
    for (const mark of marks) {
      const element = this.#network.find(mark.element);
      if (element?.kind === "branches") this.#stroke([element.row], "scene", 0.8 * this.#rem);
      else this.#circles(this.#network.busesOf([mark.element]), 0.6 * this.#rem, "scene", 0.4 * this.#rem);
    }
    this.#context.globalAlpha = 1;
  }

  #paintBranches(branches, widthFactor) {
    const { values, colouring } = this.#picture;
    const { warning, alarm } = THRESHOLDS[colouring];
    const calm = branches.filter((branch) => !(values[branch] >= warning));
    const warned = branches.filter((branch) => values[branch] >= warning && values[branch] < alarm);
    const alarmed = branches.filter((branch) => values[branch] >= alarm);
    this.#stroke(calm, "wire", Math.max((widthFactor * this.#busPx) / 2.5, 0.5));
    this.#stroke(warned, "warning", widthFactor * 1.1 * this.#boldPx);
    this.#stroke(alarmed, "alarm", 2.2 * this.#boldPx);
  }

  #paintLinks() {
    const { frame, focus } = this.#picture;
    const { from, to } = this.#network.links;
    const context = this.#context;
    from.forEach((bus, row) => {
      const isOut = frame?.links_out.includes(row);
      if (!isOut && focus && !focus.has(bus) && !focus.has(to[row])) return;
      const [[x1, y1], [x2, y2]] = [this.#places[bus], this.#places[to[row]]];
      this.#setPen(isOut ? "ink" : "wire", 1);
      context.setLineDash(frame?.links_off.includes(row) ? [1, 3] : [9, 3, 2, 3]);
      context.beginPath();
      context.moveTo(x1, y1);
      context.lineTo(x2, y2);
      context.stroke();
      context.setLineDash([]);
      const style = isOut ? { always: true } : { colour: "soft", isBold: false };
      this.#write(isOut ? "✕ DC" : "DC", [(x1 + x2) / 2, (y1 + y2) / 2], { offsets: [[0, 0]], ...style });
    });
  }

  #paintBuses(buses) {
    const { frame } = this.#picture;
    this.#squares(buses, this.#busPx, "wire", "fillRect");
    if (this.#busPx > LEAST_SYMBOL_PX) {
      const withUnits = new Set(this.#network.units.bus);
      this.#circles(
        buses.filter((bus) => withUnits.has(bus)),
        2.2 * this.#busPx,
        "wire",
        1,
      );
    }
    this.#diamonds(frame?.switched ?? [], 3.6 * this.#boldPx);
    this.#squares(frame?.shed ?? [], 2.4 * this.#boldPx, "warning", "strokeRect");
    this.#squares(frame?.dark ?? [], 2.6 * this.#boldPx, "alarm", "fillRect");
  }

  #markOutages(branchesOut) {
    const middles = branchesOut
      .map((branch) => this.#placeOfOutage(branch))
      .filter((place) => this.#isVisible(place));
    for (const place of middles.slice(0, MOST_OUTAGE_MARKS)) {
      this.#write("✕", place, { offsets: [[0, 0]], always: true });
    }
    if (this.#busPx <= LEAST_SYMBOL_PX) return;
    const unitsOut = this.#picture.frame?.units_out ?? [];
    for (const bus of new Set(unitsOut.map((unit) => this.#network.units.bus[unit]))) {
      if (!this.#picture.focus || this.#picture.focus.has(bus))
        this.#write("⊗", this.#places[bus], { isBold: false });
    }
  }

  /** Return the middle of a branch that is out or, if only one end is open, a point near that end. */
  #placeOfOutage(branch) {
    const { open_at_from, open_at_to } = this.#picture.frame;
    const [start, middle, end] = this.course(branch);
    if (!open_at_from.includes(branch) && !open_at_to.includes(branch)) return middle;
    const [x, y] = open_at_from.includes(branch) ? start : end;
    const along = Math.min((OPEN_END_REM * this.#rem) / Math.hypot(middle[0] - x, middle[1] - y), 1);
    return [x + along * (middle[0] - x), y + along * (middle[1] - y)];
  }

  #labelChoices() {
    const { selected, marks } = this.#picture;
    for (const { element, text } of marks) {
      const found = this.#network.find(element);
      if (found) this.#write(text, this.#anchorOf(found), { colour: "scene", always: true });
    }
    if (selected) this.#write(selected.label, this.#anchorOf(selected), { always: true });
  }

  #labelValues(branches) {
    const { values, colouring } = this.#picture;
    const visible = branches.filter((branch) => this.#isVisible(this.course(branch)[1]));
    for (const branch of visible.slice(0, MOST_VALUE_LABELS)) {
      const colour = values[branch] >= THRESHOLDS[colouring].alarm ? "alarm" : "warning";
      const isAccepted = colouring === "loading" && this.#picture.frame.accepted.includes(branch);
      const remark = colouring === "risk" ? " of risk" : isAccepted ? " accepted" : "";
      this.#write(percent(values[branch]) + remark, this.course(branch)[1], { colour, offsets: BESIDE.slice(0, 4) });
    }
  }

  #labelBuses(buses, notableBranches) {
    const { from, to } = this.#network.branches;
    const notable = new Set(notableBranches.flatMap((branch) => [from[branch], to[branch]]));
    for (const bus of buses.toSorted((a, b) => notable.has(b) - notable.has(a))) {
      const offsets = notable.has(bus) ? [...BELOW_OR_ABOVE, ...BESIDE.slice(2, 4)] : BELOW_OR_ABOVE;
      const label = this.#network.buses.label[bus].replace(/^bus /, "").slice(0, LONGEST_BUS_LABEL);
      this.#write(label, this.#places[bus], { colour: "soft", isBold: false, offsets });
    }
  }

  #anchorOf({ kind, row, element }) {
    if (kind === "branches") return this.course(row)[1];
    return this.#places[this.#network.busesOf([element])[0]];
  }

  #isVisible([x, y]) {
    return x > 0 && y > 0 && x < this.#picture.width && y < this.#picture.height;
  }

  #setPen(colour, widthPx) {
    const context = this.#context;
    context.strokeStyle = context.fillStyle = this.#style.getPropertyValue(`--${colour}`);
    context.lineWidth = widthPx;
  }

  #stroke(branches, colour, widthPx, dashes = []) {
    const context = this.#context;
    this.#setPen(colour, widthPx);
    context.setLineDash(dashes);
    for (let first = 0; first < branches.length; first += BRANCHES_PER_PATH) {
      context.beginPath();
      for (const branch of branches.slice(first, first + BRANCHES_PER_PATH)) {
        const [start, middle, end] = this.course(branch);
        context.moveTo(...start);
        if (this.#network.branches.lane[branch]) context.lineTo(...middle);
        context.lineTo(...end);
      }
      context.stroke();
    }
    context.setLineDash([]);
  }

  #squares(buses, halfPx, colour, method) {
    this.#setPen(colour, Math.max(halfPx / 3, 1));
    for (const bus of buses) {
      const [x, y] = this.#places[bus];
      this.#context[method](x - halfPx, y - halfPx, 2 * halfPx, 2 * halfPx);
    }
  }

  #diamonds(buses, halfPx) {
    const context = this.#context;
    this.#setPen("ink", Math.max(halfPx / 7, 1));
    for (const bus of buses) {
      const [x, y] = this.#places[bus];
      context.beginPath();
      context.moveTo(x - halfPx, y);
      context.lineTo(x, y - halfPx);
      context.lineTo(x + halfPx, y);
      context.lineTo(x, y + halfPx);
      context.closePath();
      context.stroke();
    }
  }

  #circles(buses, radiusPx, colour, widthPx) {
    this.#setPen(colour, widthPx);
    for (const bus of buses) {
      this.#context.beginPath();
      this.#context.arc(...this.#places[bus], radiusPx, 0, 2 * Math.PI);
      this.#context.stroke();
    }
  }

  /** Write a label at the first offset where it covers no other. Without one, only `always` writes it. */
  #write(text, [x, y], { colour = "ink", isBold = true, offsets = BESIDE, always = false }) {
    const context = this.#context;
    const height = (isBold ? 1.1 : 0.8) * this.#rem;
    context.font = `${isBold ? "bold" : "normal"} ${height}px system-ui, sans-serif`;
    const width = context.measureText(text).width + 4;
    const boxes = offsets.map(([across, down]) => ({
      x: x + across * width,
      y: y + down * height,
      width,
      height,
    }));
    const isFree = (box) => !this.#labelBoxes.some((other) => overlap(box, other));
    const box = boxes.find(isFree) ?? (always ? boxes[0] : null);
    if (!box) return;
    this.#labelBoxes.push(box);
    context.textAlign = "center";
    context.textBaseline = "middle";
    context.lineJoin = "round";
    this.#setPen("panel", 0.25 * this.#rem);
    context.strokeText(text, box.x, box.y);
    this.#setPen(colour, 1);
    context.fillText(text, box.x, box.y);
  }
}

function overlap(a, b) {
  return 2 * Math.abs(a.x - b.x) < a.width + b.width && 2 * Math.abs(a.y - b.y) < a.height + b.height - 1;
}
