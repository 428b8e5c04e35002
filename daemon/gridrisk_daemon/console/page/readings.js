// What a frame says about one element, in words.

import { mw, named, percent } from "./format.js";

/**
 * An operating point, as `worker/views.py` writes it. Its lists hold rows of the network's tables.
 *
 * @typedef {object} Frame
 * @property {number[]} flow_mw
 * @property {number[]} loading
 * @property {number[]} out
 * @property {number[]} open_at_from
 * @property {number[]} open_at_to
 * @property {number[]} off
 * @property {number[]} units_out
 * @property {number[]} units_off
 * @property {number[]} links_out
 * @property {number[]} links_off
 * @property {number[]} unit_mw
 * @property {number[]} load_mw
 * @property {number[]} dead
 * @property {number[]} [voltage_pu]
 * @property {string} closed A 1 or a 0 for each branch of the grid, with all its switches.
 */

/** @typedef {{ kind: string, row: number, element: string, label: string }} Listed An element of a network. */

/**
 * @typedef {object} Network
 * @property {unknown} model
 * @property {{ element: string[], label: string[] }} buses
 * @property {{ element: string[] }} busbars
 * @property {{ row: number[] }} breakers
 * @property {{ from: number[], to: number[] }} branches
 * @property {(name: string) => Listed | undefined} find
 * @property {(row: number) => Listed} substation
 * @property {(names: string[]) => number[]} busesOf
 */

/** @typedef {{ network: Network, frame: Frame | null }} Shown */

const CAN_TRIP = ["branches", "buses", "busbars", "units", "links", "breakers"];

/**
 * Return why an element carries no power, or the empty string if it is in service.
 *
 * @param {Shown} shown
 * @param {Listed} listed
 */
export function outageOf({ network, frame }, { kind, row }) {
  if (!frame) return "";
  if (kind === "breakers") return frame.closed[network.breakers.row[row]] === "0" ? "open" : "";
  if (kind === "busbars") return frame.dead.includes(row) ? "dead" : "";
  if (kind === "units" || kind === "links") {
    if (frame[`${kind}_off`].includes(row)) return "off";
    return frame[`${kind}_out`].includes(row) ? "out" : "";
  }
  if (kind !== "branches") return "";
  const { from, to } = network.branches;
  const openAt = (/** @type {number} */ bus) =>
    from[row] === to[row] ? "open at one end" : `open at ${network.buses.label[bus]}`;
  if (frame.open_at_from.includes(row)) return openAt(from[row]);
  if (frame.open_at_to.includes(row)) return openAt(to[row]);
  if (frame.off.includes(row)) return "off";
  return frame.out.includes(row) ? "out" : "";
}

/**
 * @param {Shown} shown
 * @param {Listed} listed
 */
export function canTrip(shown, listed) {
  const isSubstation = listed.element.startsWith("substation:");
  return CAN_TRIP.includes(listed.kind) && !isSubstation && !outageOf(shown, listed);
}

/** @param {{ kind?: string }} target */
export const verbOfOutage = ({ kind }) => (kind === "breakers" ? "opens" : "trips");

/** @param {Listed} listed */
export const whatIfText = (listed) => `What if it ${verbOfOutage(listed)}?`;

/**
 * Return an element's name, and its state or its flow in the frame that is drawn.
 *
 * @param {Shown} shown
 * @param {Listed} listed
 */
export function reading(shown, listed) {
  const { frame } = shown;
  const name = named(listed);
  const outage = outageOf(shown, listed);
  if (outage) return `${name}: ${outage}`;
  if (frame && listed.kind === "breakers") return `${name}: closed`;
  if (!frame || listed.kind !== "branches") return name;
  const loading = frame.loading[listed.row];
  const flow = `${name}: ${mw(Math.abs(frame.flow_mw[listed.row]))}`;
  return loading ? `${flow}, ${percent(loading)}` : flow;
}
