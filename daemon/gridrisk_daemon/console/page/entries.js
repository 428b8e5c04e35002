// The entries of an incident's record, in words.

import { instruction } from "./actions.js";
import { bold, html } from "./dom.js";
import { counted, labels, mw, percent } from "./format.js";

/** @typedef {{ element: string, label: string }} Named */
/** @typedef {{ loading: number, accepted: boolean }} Overload */

/**
 * @typedef {object} Result What was published, with long lists cut.
 * @property {string} level
 * @property {string[]} level_reasons
 * @property {boolean} stale
 * @property {boolean} converged
 * @property {boolean | null} has_solution
 * @property {Overload[]} overloads
 * @property {number} unsupplied_mw
 * @property {{ loss_mw: number }} immediate
 * @property {{ loss_mw: { estimate: number } }} risk
 * @property {string} summary
 */

/**
 * @typedef {object} Entry Its `kind` says which of the fields after `field_s` it has.
 * @property {number} number
 * @property {string} kind
 * @property {number} time_s
 * @property {number | null} field_s
 * @property {Result} result
 * @property {"escalation" | "change" | "figures" | "new" | "refined"} change
 * @property {Named[]} went_out
 * @property {Named[]} came_back
 * @property {Record<string, number>} counts
 * @property {boolean} has_new_inputs
 * @property {{ summary: string, risk_mw: number | null, ac: { status: string } } | null} plan
 * @property {string[]} reasons
 * @property {string} level
 * @property {string | null} client
 * @property {number} step
 * @property {object} action
 * @property {boolean} is_done
 * @property {string} text
 */

/** @type {Record<string, string>} */
export const LEVELS = { normal: "● NORMAL", warning: "▲ WARNING", alarm: "◆ ALARM" };

/** @param {Entry} entry */
const from = ({ client }) => (client ? `, from ${client}` : "");

/** @param {Entry} entry */
function riskText({ result, change, went_out, came_back, counts, has_new_inputs }) {
  const listed = (/** @type {Named[]} */ elements, /** @type {number} */ count) =>
    labels([...elements, ...Array(count - elements.length)]);
  const [reason] = result.level_reasons;
  return [
    has_new_inputs && "The grid's file or the settings have changed. ",
    went_out.length > 0 && [bold("Out: "), `${listed(went_out, counts.went_out)}. `],
    came_back.length > 0 && [bold("Back: "), `${listed(came_back, counts.came_back)}. `],
    change === "figures" ? html("span", { class: "soft" }, "New figures.") : (reason ?? "No violation."),
    change !== "figures" && counts.not_curable > 0 && ` Next outages not curable: ${counts.not_curable}.`,
    result.stale && " This result was stale already.",
  ];
}

/** @param {Entry} entry */
function adviceText({ plan, result, change }) {
  if (!plan) return [bold("No plan: "), result.summary];
  const risk = plan.risk_mw === null ? "" : ` Its risk is ${mw(plan.risk_mw)}.`;
  const verdict = plan.ac.status === "disagrees" && " AC disagrees.";
  return [
    bold(change === "refined" ? "First plan, with more known: " : "First plan: "),
    plan.summary,
    risk,
    verdict,
  ];
}

/** @type {Record<string, (entry: Entry) => unknown>} */
const TEXTS = {
  risk: riskText,
  advice: adviceText,
  unknown: ({ reasons }) => `The results are stale: ${reasons.join("; ")}.`,
  stopped: () => "The daemon stopped.",
  started: () => "The daemon started.",
  acknowledged: (entry) => [bold("Acknowledged "), `the ${entry.level}${from(entry)}.`],
  "taken up": (entry) => [bold("Plan taken up"), `${from(entry)}: ${entry.plan?.summary}`],
  step: ({ step, action, is_done }) => [
    `Step ${step} ${is_done ? "is done" : "has been undone"}: `,
    instruction(action, String),
    ".",
  ],
  progress: (entry) => [bold(entry.text), entry.client && ` That was asked for${from(entry).slice(1)}.`],
};

/**
 * Return an entry's cells: the level, what happened, the worst overload, the load lost and the risk.
 *
 * @param {Entry} entry
 */
export function cellsOf(entry) {
  const text = TEXTS[entry.kind](entry);
  if (entry.kind !== "risk")
    return [["unknown", "stopped", "started"].includes(entry.kind) && "✕ UNKNOWN", text, "", "", ""];
  const { level } = entry.result;
  const name = html(entry.change === "escalation" ? "b" : "span", { class: level }, LEVELS[level]);
  return [name, text, ...figuresOf(entry.result)];
}

/**
 * Return a result's worst overload, the load that it has lost, and its risk.
 *
 * @param {Result} result
 */
export function figuresOf({ overloads, has_solution, immediate, unsupplied_mw, risk, converged }) {
  const worst = overloads.find((overload) => !overload.accepted);
  const none = has_solution === false ? "no AC solution" : "none";
  return [
    worst ? percent(worst.loading) : none,
    mw(Number(Math.max(immediate.loss_mw, unsupplied_mw).toFixed(3))),
    mw(risk.loss_mw.estimate) + (converged ? "" : ", rough"),
  ];
}

/**
 * Return the entry of the gravest state: by its level, then its worst overload, and then its load at stake.
 *
 * @param {Entry[]} entries
 */
export function gravest(entries) {
  const gravity = (/** @type {Entry} */ { result }) => [
    Object.keys(LEVELS).indexOf(result.level),
    Number(result.has_solution === false),
    Math.round(100 * (result.overloads.find((overload) => !overload.accepted)?.loading ?? 0)),
    Number(result.converged),
    result.immediate.loss_mw + result.risk.loss_mw.estimate,
  ];
  const order = (/** @type {Entry} */ one, /** @type {Entry} */ other) =>
    gravity(other)
      .map((value, n) => value - gravity(one)[n])
      .find(Boolean) ?? 0;
  return entries.filter((entry) => entry.kind === "risk").sort(order)[0];
}

/**
 * Return the entries of the state and of the advice that go with an entry.
 *
 * A state's advice is the last that came before anything but its figures changed again.
 *
 * @param {Entry} entry
 * @param {Entry[]} entries
 */
export function stateAndAdvice(entry, entries) {
  const place = entries.indexOf(entry);
  const state = entries.slice(0, place + 1).findLast((each) => each.kind === "risk");
  if (entry.kind !== "risk") return { state, advice: entry };
  const isChange = (/** @type {Entry} */ each) => each.kind === "risk" && each.change !== "figures";
  const first = entries.findLastIndex((each, n) => n <= place && isChange(each));
  const end = entries.findIndex((each, n) => n > place && isChange(each));
  const meanwhile = entries.slice(Math.max(first, 0), end < 0 ? undefined : end);
  return { state, advice: meanwhile.findLast((each) => each.kind === "advice") };
}

/**
 * Say how much of a state's lists the report leaves out.
 *
 * @param {number} count
 * @param {number} listed
 * @param {string} what
 */
export const unlisted = (count, listed, what) =>
  count > listed && html("p", { class: "soft" }, `Not listed: ${counted(count - listed, what)}.`);
