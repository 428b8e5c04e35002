// The breakers and disconnectors that carry out a plan, numbered in their order.

import { bold, html } from "./dom.js";

/** @typedef {{ kind: string, element: string, label: string, device: string }} Switching */
/** @typedef {{ kind: string, element: string, moved?: string[], switches?: Switching[] | null }} Action */
/** @typedef {Switching & { number: string }} Step */

/**
 * Return an action's switching. Step 3 of action 2 has the number 2.3.
 *
 * @param {Action} action
 * @param {number} index The action's place in its plan, from 0.
 * @returns {Step[]}
 */
export function stepsOf({ switches }, index) {
  return (switches ?? []).map((each, n) => ({ ...each, number: `${index + 1}.${n + 1}` }));
}

/**
 * Return the list of an action's switching, or null if it has none.
 *
 * @param {Action} action
 * @param {number} index
 */
export function stepList(action, index) {
  const item = (/** @type {Step} */ { number, kind, device, label }) =>
    html("li", {}, `${number} `, bold(kind === "open" ? "Open " : "Close "), `${device} ${label}`);
  const steps = stepsOf(action, index);
  return steps.length ? html("ol", { class: "switching" }, steps.map(item)) : null;
}

/**
 * Return by element what a plan does to it, as lines for a single-line diagram. A switch may move twice.
 *
 * @param {Action[]} actions
 */
export function deviceMarks(actions) {
  /** @type {Map<string, string[]>} */
  const marks = new Map();
  /** @type {(element: string, text: string) => void} */
  const add = (element, text) => void marks.set(element, [...(marks.get(element) ?? []), text]);
  actions.forEach((action, index) => {
    const steps = stepsOf(action, index);
    for (const step of steps) add(step.element, `${step.number} ${step.kind}`);
    if (steps.length) return;
    if (action.kind === "split") for (const element of action.moved ?? []) add(element, `${index + 1} move`);
    else if (["open", "close"].includes(action.kind)) add(action.element, `${index + 1} ${action.kind}`);
  });
  return marks;
}
