// Where the diagram opens. Troubles that lie far apart are shown one at a time, because both at once are too small.

/** @typedef {{ element: string, accepted?: boolean }} Violation */

/**
 * @typedef {object} Risk
 * @property {Violation[]} overloads
 * @property {Violation[]} voltages
 * @property {Violation | null} collapse_near
 * @property {string[]} initial_outages
 * @property {string[]} [outages]
 */

/** @typedef {{ buses: { x: number[], y: number[] }, isLarge: boolean, busesOf: (names: string[]) => number[] }} Places */

const MOST_OVERLOADS = 8;
// In the layout's units, of which the whole grid spans 100,000.
const NEAR = 12_000;

/**
 * Return the names of a result's troubles, the gravest first. Accepted violations are none.
 *
 * @param {Risk} risk
 */
export function troubleOf({ overloads, voltages, collapse_near, initial_outages, outages = [] }) {
  const worst = (/** @type {Violation[]} */ all, /** @type {number} */ count) =>
    all.filter((each) => !each.accepted).slice(0, count);
  const violations = [
    ...(collapse_near ? [collapse_near] : []),
    ...worst(overloads, MOST_OVERLOADS),
    ...worst(voltages, 1),
  ];
  const names = [...violations.map((each) => each.element), ...initial_outages];
  return names.length ? names : outages;
}

/**
 * Return the troubles in groups that lie together, in the order of their gravest.
 *
 * A group in which an outage has brought a violation comes before a violation that stands elsewhere.
 *
 * @param {Risk} risk
 * @param {Places} network
 */
export function troubleSpots(risk, network) {
  const names = troubleOf(risk);
  const { x, y } = network.buses;
  /** @type {(one: string, other: string) => boolean} */
  const areNear = (one, other) =>
    !network.isLarge ||
    network
      .busesOf([one])
      .some((a) => network.busesOf([other]).some((b) => Math.hypot(x[a] - x[b], y[a] - y[b]) < NEAR));

  const left = new Set(names);
  const spots = [];
  for (const first of left) {
    left.delete(first);
    const spot = [first];
    for (const name of spot)
      for (const other of left) if (areNear(name, other) && left.delete(other)) spot.push(other);
    spots.push(spot);
  }
  const isOut = (/** @type {string} */ name) => risk.initial_outages.includes(name);
  const isIncident = (/** @type {string[]} */ spot) => Number(spot.some(isOut) && !spot.every(isOut));
  return spots.sort((a, b) => isIncident(b) - isIncident(a));
}
