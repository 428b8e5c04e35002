// One voltage level's single-line diagram as SVG. The daemon gives the places, and a frame gives the state.

import { svg } from "./dom.js";
import { named, percent } from "./format.js";
import { outageOf, reading } from "./readings.js";

/** @import { Frame, Network } from "./readings.js" */

/**
 * A busbar, a switch or a feeder, as `reports/single_line.py` places it.
 *
 * @typedef {object} Device
 * @property {string} kind
 * @property {string} element
 * @property {string} label
 * @property {number[]} nodes
 * @property {number} x
 * @property {number} y
 * @property {number} [length] A busbar's.
 * @property {string} [name] Its name within its substation.
 * @property {number} [row] A switch's place in a frame's `closed`.
 * @property {string} [end] Which end of a line or a transformer it is.
 */

/** @typedef {{ node: number | null, points: number[] }} Wire */
/** @typedef {{ label: string, nominal_kv: number | null, devices: Device[], wires: Wire[] }} Level */
/** @typedef {{ network: Network, frame: Frame }} State */

// The layout is stretched across, for the labels, and its bays are shortened, so that it fits a small screen.
const ACROSS = 1.16;
const UPRIGHT = { busbars: 0.9, bays: 0.58 };
const MARGIN = { left: 110, right: 60, upright: 40 };
// Of two feeders that stand closer than this, one has its label further out.
const LABEL = { width: 100, height: 26 };
const LETTER_WIDTH = 7;
const UNITS_PER_REM = 12;
const LONGEST_NAME = 16;
const SWITCHES = ["breaker", "disconnector"];
const BUS_STYLES = 3;
const WARNING_LOADING = 0.8;
const ALARM_LOADING = 1.0005;
// The outlines of feeders, for one that leaves upwards.
/** @type {Record<string, string>} */
const SYMBOLS = {
  line: "M0 5V-5M-4 0L0-6L4 0",
  transformer: "M0 5a4 4 0 1 1 .01 0M0 0a4 4 0 1 1 .01 0",
  unit: "M0 5a6.5 6.5 0 1 1 .01 0M-4-1.5q2-4 4 0t4 0",
  load: "M0 5V2M-5 2H5L0-7Z",
  shunt: "M0 5V0M-6 0H6M-6-4H6",
};

/** @param {Device} device */
export const deviceKey = ({ element, end }) => `${element} ${end ?? ""}`;

/** @type {(frame: Frame, device: Device) => boolean} */
const isClosed = (frame, { row }) => frame.closed[row ?? -1] === "1";

/**
 * Return a device's name and its state in words.
 *
 * @param {State} state
 * @param {Device} device
 */
export function deviceReading(state, device) {
  if (SWITCHES.includes(device.kind))
    return `${named(device)}: ${device.kind}, ${isClosed(state.frame, device) ? "closed" : "open"}`;
  const listed = state.network.find(device.element);
  return listed ? reading(state, listed) : device.label;
}

/**
 * Return the substation at the far end of a line or a transformer, or null if that is this one.
 *
 * @param {Network} network
 * @param {Device} device
 */
export function farSubstation(network, { element, end }) {
  const [from, to] = end ? network.busesOf([element]) : [];
  return from === to ? null : network.substation(end === "from" ? to : from);
}

/**
 * Return the drawing of a level. `marks` are a plan's, by element, and `choose` is called with a device.
 *
 * @param {Level} level
 * @param {State} state
 * @param {{ marks: Map<string, string[]>, chosen: Device | null, choose: (device: Device) => void }} controls
 */
export function singleLine(level, state, { marks, chosen, choose }) {
  const devices = level.devices.toSorted((a, b) => a.x - b.x || a.y - b.y);
  const points = level.wires.flatMap((wire) => wire.points);
  const xs = [...devices.flatMap((d) => [d.x, d.x + (d.length ?? 0)]), ...points.filter((_, n) => !(n % 2))];
  const ys = [...devices.map((d) => d.y), ...points.filter((_, n) => n % 2)];
  const busbars = devices.filter((each) => each.kind === "busbar");
  const longestName = Math.max(...busbars.map((each) => shortened(each.name || each.label).length));
  const left = ACROSS * Math.min(...xs) - MARGIN.left - LETTER_WIDTH * longestName;
  const upright = uprightScale(busbars);
  const placeOf = (/** @type {Device} */ { x, y }) => `translate(${ACROSS * x} ${upright(y)})`;
  const outwardOf = (/** @type {Device} */ device) => (device.y < busbars[0].y ? -1 : 1);
  const feeders = devices.filter((each) => each.kind in SYMBOLS);
  const [above, below] = [-1, 1].map((side) => staggered(feeders.filter((each) => outwardOf(each) === side)));
  const top = upright(Math.min(...ys)) - MARGIN.upright - (above.size && LABEL.height);
  const width = ACROSS * Math.max(...xs) + MARGIN.right - left;
  const height = upright(Math.max(...ys)) + MARGIN.upright + (below.size && LABEL.height) - top;
  const buses = electricalBuses(devices, state);
  const tabStop = devices.find((each) => each === chosen) ?? devices[0];

  const symbol = (/** @type {Device} */ device) => {
    if (device.kind === "busbar") return busbarSymbol(device, level, state, buses, busbars);
    if (SWITCHES.includes(device.kind)) return switchSymbol(device, state.frame);
    return feederSymbol(device, state, outwardOf(device), above.has(device) || below.has(device));
  };
  const group = (/** @type {Device} */ device) => {
    const isOpen = SWITCHES.includes(device.kind) && !isClosed(state.frame, device);
    const classes = ["device", device.kind, isOpen ? "open" : buses.styleOf(device.nodes[0])];
    const attributes = {
      class: classes.join(" "),
      transform: placeOf(device),
      role: "button",
      tabindex: device === tabStop ? 0 : -1,
      "data-key": deviceKey(device),
      "aria-label": [deviceReading(state, device), ...(marks.get(device.element) ?? [])].join(", step "),
      "aria-pressed": device === chosen,
      onclick: () => choose(device),
    };
    return svg("g", attributes, svg("title", {}, attributes["aria-label"]), symbol(device));
  };
  const wire = (/** @type {Wire} */ { node, points }) => {
    const stretched = points.map((value, n) => (n % 2 ? upright(value) : ACROSS * value));
    return svg("polyline", { class: `wire ${buses.styleOf(node)}`, points: stretched.join(" ") });
  };
  const size = { width: `${width / UNITS_PER_REM}rem`, height: `${height / UNITS_PER_REM}rem` };
  return svg(
    "svg",
    { ...size, viewBox: [left, top, width, height].join(" ") },
    svg("g", {}, level.wires.map(wire)),
    // Disconnectors stand on the busbars, so those are drawn first.
    svg("g", {}, [...busbars, ...devices.filter((each) => each.kind !== "busbar")].map(group)),
    svg(
      "g",
      { "aria-hidden": true },
      devices.map((device) => planMark(device, placeOf(device), marks.get(device.element))),
    ),
  );
}

/**
 * Return the function that turns a height in the layout into one in the drawing.
 *
 * @param {Device[]} busbars
 */
function uprightScale(busbars) {
  const ys = busbars.map((each) => each.y);
  return (/** @type {number} */ y) => {
    const within = Math.min(Math.max(y, Math.min(...ys)), Math.max(...ys));
    return UPRIGHT.busbars * within + UPRIGHT.bays * (y - within);
  };
}

/**
 * Return the feeders whose labels must give way to their neighbours'.
 *
 * @param {Device[]} feeders Those on one side of the busbars, from left to right.
 */
function staggered(feeders) {
  /** @type {Set<Device>} */
  const moved = new Set();
  feeders.slice(1).forEach((feeder, n) => {
    if (ACROSS * (feeder.x - feeders[n].x) < LABEL.width && !moved.has(feeders[n])) moved.add(feeder);
  });
  return moved;
}

/**
 * Return the live electrical buses that the closed switches make of a level's busbars, numbered from 1.
 *
 * @param {Device[]} devices
 * @param {State} state
 */
function electricalBuses(devices, { network, frame }) {
  /** @type {Map<number | null, number | null>} */
  const joinedTo = new Map();
  /** @type {(node: number | null) => number | null} */
  const rootOf = (node) => (joinedTo.has(node) ? rootOf(joinedTo.get(node) ?? null) : node);
  const isDead = (/** @type {Device} */ busbar) =>
    frame.dead.includes(network.busbars.element.indexOf(busbar.element));
  const busbars = devices.filter((each) => each.kind === "busbar");
  // A busbar that is out joins nothing, whatever its switches say.
  const deadNodes = new Set(busbars.filter(isDead).map((each) => each.nodes[0]));
  for (const device of devices.filter((each) => isClosed(frame, each))) {
    const [one, other] = device.nodes.map(rootOf);
    if (one !== other && !device.nodes.some((node) => deadNodes.has(node))) joinedTo.set(one, other);
  }
  const roots = [...new Set(busbars.filter((each) => !isDead(each)).map((each) => rootOf(each.nodes[0])))];
  const numberOf = (/** @type {number | null} */ node) => roots.indexOf(rootOf(node)) + 1;
  const styleOf = (/** @type {number | null} */ node) =>
    numberOf(node) ? `bus-${((numberOf(node) - 1) % BUS_STYLES) + 1}` : "apart";
  return { count: roots.length, numberOf, styleOf };
}

/**
 * @param {Device} busbar
 * @param {Level} level
 * @param {State} state
 * @param {ReturnType<typeof electricalBuses>} buses
 * @param {Device[]} busbars
 */
function busbarSymbol(busbar, { nominal_kv }, { network, frame }, buses, busbars) {
  const number = buses.numberOf(busbar.nodes[0]);
  const voltagePu = frame.voltage_pu?.[network.busbars.element.indexOf(busbar.element)];
  const voltage = (/** @type {number} */ pu) =>
    nominal_kv ? `${(pu * nominal_kv).toFixed(nominal_kv < 100 ? 1 : 0)} kV` : `${pu.toFixed(3)} p.u.`;
  const facts = [
    shortened(busbar.name || busbar.label),
    !number && "dead",
    buses.count > 1 && number && `bus ${String.fromCharCode(64 + number)}`,
    number && voltagePu && voltage(voltagePu),
  ];
  const length = ACROSS * (busbar.length ?? 0);
  // The first section of a row has room for its label beside it.
  const isFirst = !busbars.some((other) => other.y === busbar.y && other.x < busbar.x);
  const isAtEdge = isFirst && busbar.x === busbars[0].x;
  const place = isAtEdge ? { x: -6, y: 4, "text-anchor": "end" } : { x: 2, y: -5 };
  return [
    svg("rect", { class: "target", x: 0, y: -5, width: length, height: 10 }),
    svg("line", { x2: length }),
    svg("text", place, facts.filter(Boolean).join(" · ")),
  ];
}

/**
 * @param {Device} device
 * @param {Frame} frame
 */
function switchSymbol(device, frame) {
  const style = { class: isClosed(frame, device) ? "solid" : "hollow" };
  return [
    svg("rect", { class: "target", x: -11, y: -10, width: 22, height: 20 }),
    device.kind === "breaker"
      ? svg("rect", { ...style, x: -9, y: -7.5, width: 18, height: 15 })
      : svg("circle", { ...style, r: 4.5 }),
  ];
}

/**
 * Return a feeder's symbol, with its name and its flow. `outward` is -1 above the busbars, and 1 below.
 *
 * @param {Device} device
 * @param {State} state
 * @param {number} outward
 * @param {boolean} isStaggered
 */
function feederSymbol(device, state, outward, isStaggered) {
  const far = farSubstation(state.network, device);
  const { text, loading } = feederFlow(device, state, outward);
  const stress = loading >= ALARM_LOADING ? "alarm" : loading >= WARNING_LOADING ? "warning" : "";
  const lines = [shortened(far ? `to ${far.label}` : device.name || device.label), text];
  const ys = (outward < 0 ? [-26, -13] : [20, 33]).map((y) => y + (isStaggered ? outward * LABEL.height : 0));
  return [
    svg("rect", { class: "target", x: -12, y: -11, width: 24, height: 22 }),
    svg("path", { class: "outline", d: SYMBOLS[device.kind], transform: `scale(1 ${-outward})` }),
    svg("text", { y: ys[0], "text-anchor": "middle" }, lines[0]),
    svg("text", { y: ys[1], "text-anchor": "middle", class: `flow ${stress}` }, lines[1]),
  ];
}

/**
 * @param {Device} device
 * @param {State} state
 * @param {number} outward
 */
function feederFlow(device, state, outward) {
  const { frame } = state;
  const listed = state.network.find(device.element);
  if (!listed || device.kind === "shunt") return { text: "", loading: 0 };
  const outage = outageOf(state, listed);
  if (outage) return { text: outage === "off" ? outage : `✕ ${shortened(outage)}`, loading: 0 };
  const { kind, row } = listed;
  let leavingMw = frame.load_mw[row];
  if (kind === "units") leavingMw = -frame.unit_mw[row];
  if (kind === "branches") leavingMw = device.end === "from" ? frame.flow_mw[row] : -frame.flow_mw[row];
  const size = Math.abs(Math.round(leavingMw));
  const arrow = leavingMw * outward > 0 ? "↓" : "↑";
  const loading = kind === "branches" ? frame.loading[row] : 0;
  return { text: `${size ? arrow : ""}${size}${loading ? ` · ${percent(loading)}` : ""}`, loading };
}

/**
 * @param {Device} device
 * @param {string} place
 * @param {string[] | undefined} texts
 */
function planMark(device, place, texts) {
  if (!texts) return null;
  if (device.kind === "disconnector") {
    // Between two bays there is room for the numbers alone.
    const numbers = svg("text", { x: 10, y: -4 }, texts.map((text) => text.split(" ")[0]).join(" "));
    return svg("g", { class: "plan-mark", transform: place }, svg("circle", { r: 8 }), numbers);
  }
  const line = (/** @type {string} */ text, /** @type {number} */ n) =>
    svg("text", { x: 15, y: -5 + 12 * (n + 1 - texts.length) }, text);
  return svg("g", { class: "plan-mark", transform: place }, svg("circle", { r: 13 }), texts.map(line));
}

/**
 * Return a name that fits its bay. Its end is kept, because that tells one feeder from the next.
 *
 * @param {string} name
 */
function shortened(name) {
  const letters = [...name.replace(/\s+/g, " ")];
  if (letters.length <= LONGEST_NAME) return letters.join("");
  const half = LONGEST_NAME / 2;
  return `${letters.slice(0, half).join("")}…${letters.slice(1 - half).join("")}`;
}
