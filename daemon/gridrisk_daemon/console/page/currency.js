// Whether the page knows the present state of the grid, and whether that state has become worse.

/** @typedef {{ stale: boolean, degraded: boolean }} Result */
/** @typedef {{ level: string, has_solution: boolean | null, outages: string[], overloads: { element: string, accepted: boolean }[] }} Risk */

const LEVELS = ["normal", "warning", "alarm"];

export const NOT_CURRENT = "Not known: the state of the grid is not current.";

/**
 * Say whether no current result is to be expected, so that the page must neither promise a plan nor reassure.
 *
 * @param {{ fault: string | null, status: { status: string } | null, risk: Result | null }} state
 */
export function isCutOff({ fault, status, risk }) {
  return Boolean(fault || status?.status === "standby" || (risk?.stale && risk.degraded));
}

/**
 * Say whether a live risk has news that no what-if, plan or cascade on show may hide.
 *
 * @param {Risk} risk
 * @param {Risk} before
 */
export function isWorse(risk, before) {
  const overloaded = (/** @type {Risk} */ { overloads }) =>
    overloads.filter((each) => !each.accepted).map((each) => each.element);
  const known = overloaded(before);
  return (
    LEVELS.indexOf(risk.level) > LEVELS.indexOf(before.level) ||
    (risk.has_solution === false && before.has_solution !== false) ||
    overloaded(risk).some((element) => !known.includes(element))
  );
}
