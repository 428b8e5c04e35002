// The plan that has been taken up. The daemon follows it, so every console of the grid shows the same steps.

import { instruction } from "./actions.js";
import { isCutOff } from "./currency.js";
import { apiRoute, ask } from "./daemon.js";
import { bold, byId, flag, html, remark, setText } from "./dom.js";
import { timeOfDay } from "./format.js";
import { stepsOf } from "./switching.js";

/** @typedef {import("./switching.js").Action} Action */
/** @typedef {{ summary: string, actions: Action[] }} Plan */
/** @typedef {{ done_at: string | null, switches_done: number }} StepProgress */
/** @typedef {{ status: string, text: string, plan: Plan, taken_up_at: string, steps: StepProgress[] }} Progress */
/** @typedef {Parameters<typeof isCutOff>[0] & { grid: string, advice: { plans: Plan[], taken_up: Progress | null } | null }} State */
/** @typedef {(element: string) => string} LabelOf */

const REFUSAL_SHOWN_MS = 8000;
let refusalTimer = 0;

const clock = (/** @type {string} */ time) => timeOfDay(Date.parse(time) / 1000);

/**
 * @param {string} grid
 * @param {{ actions: Action[] } | null} plan The plan to take up, or null to put the present one down.
 */
async function tellDaemon(grid, plan) {
  clearTimeout(refusalTimer);
  setText("plan-refusal", "");
  // The button that was pressed is about to go.
  byId("to-do-title")?.focus();
  try {
    await ask(apiRoute(grid, "plan"), plan, null, plan ? "POST" : "DELETE");
  } catch (error) {
    const isGone = /** @type {{ status?: number }} */ (error).status === 409;
    setText("plan-refusal", isGone ? "That plan is no longer on offer." : "That has failed. Try again.");
    refusalTimer = setTimeout(() => setText("plan-refusal", ""), REFUSAL_SHOWN_MS);
  }
}

/** @param {State} state */
export const isUnderWay = ({ advice }) => ["checking", "holds"].includes(advice?.taken_up?.status ?? "");

/**
 * Say whether a plan of the advice is what is left of the one that has been taken up.
 *
 * @param {Plan} plan
 * @param {State} state
 */
export function isTheRest(plan, state) {
  const progress = state.advice?.taken_up;
  if (!progress || !isUnderWay(state)) return false;
  const left = progress.plan.actions.filter((_, n) => !progress.steps[n].done_at);
  return JSON.stringify(left) === JSON.stringify(plan.actions);
}

/**
 * @param {Plan} plan
 * @param {number} number
 * @param {State} state
 * @param {string} key
 */
export function takeUpButton({ actions }, number, { grid }, key) {
  const attributes = { "data-key": `take up ${key}`, onclick: () => tellDaemon(grid, { actions }) };
  return actions.length > 0 && html("button", attributes, `Take up plan ${number}`);
}

/** @param {State} state */
const putDownButton = ({ grid }) =>
  html("button", { "data-key": "put down", onclick: () => tellDaemon(grid, null) }, "Put the plan down");

/** @param {ReturnType<typeof stepsOf>[number]} step */
const switching = ({ number, kind, device, label }) => [
  `${number} `,
  bold(kind === "open" ? "Open " : "Close "),
  `${device} ${label}`,
];

/**
 * Return what to do: the next step of the plan that is being carried out, or else the `usual` advice.
 *
 * @param {State} state
 * @param {LabelOf} labelOf
 * @param {unknown} usual
 */
export function whatToDo(state, labelOf, usual) {
  const progress = state.advice?.taken_up;
  if (!progress || isCutOff(state)) return usual;
  const { status, text, plan, steps } = progress;
  // Above a further plan, the news would seem to be about that one.
  if (status === "complete" && state.advice?.plans.length) return usual;
  if (status === "complete" || status === "fails") {
    const news = status === "fails" ? flag(bold(`▲ STOP. ${text}`)) : remark(`✓ ${text}`);
    return html("div", { class: "after-plan" }, news, html("div", { class: "row" }, usual));
  }
  const place = steps.findIndex((step) => !step.done_at);
  const action = plan.actions[place];
  const next = stepsOf(action, place)[steps[place].switches_done];
  const order = [
    `Step ${place + 1} of ${steps.length}: `,
    instruction(action, labelOf),
    next && [". Next: ", switching(next)],
  ];
  const badges = [html("li", {}, `${status === "holds" ? "✓" : "…"} ${text}`)];
  // One unit alone unbalances the grid, and the others' response can raise an overload.
  if (action.kind === "redispatch" && plan.actions.filter(({ kind }) => kind === "redispatch").length > 1)
    badges.push(html("li", {}, "Ramp the plan's units together"));
  const lines = [html("p", { class: "order" }, order), html("ul", { class: "badges" }, badges)];
  return [html("div", {}, lines), putDownButton(state)];
}

/**
 * Return the plan that has been taken up, with the steps that are done ticked off.
 *
 * @param {State} state
 * @param {LabelOf} labelOf
 */
export function takenUpCard(state, labelOf) {
  const progress = state.advice?.taken_up;
  if (!progress) return null;
  const { status, text, plan, steps, taken_up_at } = progress;
  const item = (/** @type {Action} */ action, /** @type {number} */ n) => {
    const { done_at, switches_done } = steps[n];
    const switches = stepsOf(action, n).map((each, k) =>
      html("li", {}, switching(each), k < switches_done && " ✓"),
    );
    return html(
      "li",
      done_at ? { class: "done" } : {},
      instruction(action, labelOf),
      done_at && ` ✓ ${clock(done_at)}`,
      switches.length > 0 && html("ol", { class: "switching" }, switches),
    );
  };
  const title = html("h3", {}, `Taken up at ${clock(taken_up_at)}`);
  return html(
    "article",
    { id: "taken-up", class: "plan", "data-key": "taken up" },
    html("div", { class: "row" }, title, status === "fails" && putDownButton(state)),
    status === "fails" ? flag(text) : remark(text),
    html("ol", { class: "actions" }, plan.actions.map(item)),
  );
}
