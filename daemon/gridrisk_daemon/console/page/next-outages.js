// The N-1 list: the worst next outages, and one of them in full with its ready plan.

import { markOf } from "./actions.js";
import { isCutOff, NOT_CURRENT } from "./currency.js";
import { bold, flag, html, paragraph, remark } from "./dom.js";
import { counted, figure, interval, mw, named, percent } from "./format.js";
import { overloadTable, voltageTable } from "./overloads.js";
import { AC_VERDICTS, planDetails, timeAgainstPlan } from "./plans.js";

/** @typedef {{ element: string, label: string }} Named */
/** @typedef {{ kind: string, element: string, switches?: object[] | null }} Action */
/** @typedef {{ summary: string, actions: Action[], purpose: string, risk_mw: number | null, cleared_after_min: number | null, shed_mw: number, ac: { status: "off" | "pending" | "agrees" | "disagrees" } }} Plan */

/**
 * @typedef {object} Contingency
 * @property {string} name
 * @property {string} label
 * @property {string[]} elements
 * @property {boolean | null} has_solution
 * @property {Named | null} collapse_near
 * @property {number} loss_mw
 * @property {(Named & { loading: number })[]} overloads
 * @property {(Named & { voltage_pu: number })[]} voltages
 * @property {string} level
 * @property {number | null} allowed_min
 * @property {number | null} immediate_mw
 * @property {number | null} risk_mw
 * @property {[number, number] | null} risk_mw_ci95
 * @property {boolean | null} curable
 * @property {Plan | null} plan
 */

/**
 * @typedef {object} Security
 * @property {Contingency[]} contingencies
 * @property {number} checked
 * @property {boolean} final
 * @property {boolean} stale
 * @property {boolean} degraded
 * @property {string[]} reasons
 * @property {object[] | null} not_curable
 */

/**
 * @typedef {object} State
 * @property {Security | null} security
 * @property {{ plans: Plan[] } | null} advice
 * @property {{ stale: boolean, degraded: boolean, has_solution: boolean | null, overloads: { accepted: boolean }[] } | null} risk
 * @property {{ status: string } | null} status
 * @property {string | null} fault
 */

/**
 * @typedef {object} Controls
 * @property {string | undefined} shownKey
 * @property {(contingency: Contingency, withPlan?: boolean) => void} showOutage
 * @property {() => void} showMore
 * @property {() => void} returnToLive
 * @property {(name: string) => string} labelOf
 */

export const AT_A_TIME = 25;
const MOST_VOLTAGE_MARKS = 3;
const LEAST_LOSS_MW = 0.05;

const nameOf = (/** @type {Contingency} */ { name, label }) =>
  label.startsWith(`${name}: `) ? label : named({ element: name, label });
const perUnit = (/** @type {{ voltage_pu: number }} */ { voltage_pu }) => `${voltage_pu.toFixed(3)} p.u.`;
const sceneKey = (/** @type {Contingency} */ { name }, withPlan = false) => `outage ${withPlan} ${name}`;

/**
 * Say whether the page should lead with the next outages: there is a list, and nothing to do about the present.
 *
 * @param {State} state
 */
export function leadsWithOutages({ risk, advice, security }) {
  if (!risk || !security || risk.has_solution === false) return false;
  const hasCure = advice?.plans.some((plan) => plan.purpose === "curative");
  return !hasCure && risk.overloads.every((overload) => overload.accepted);
}

/**
 * Return the scene of the grid after a contingency, or after its ready plan.
 *
 * @param {Contingency} contingency
 */
export function outageScene(contingency, withPlan = false) {
  const { elements: outages, plan, collapse_near, voltages } = contingency;
  const key = sceneKey(contingency, withPlan);
  if (withPlan && plan) {
    const { actions } = plan;
    const request = { outages, plan: { actions }, switches: actions.flatMap((each) => each.switches ?? []) };
    return {
      key,
      title: `READY PLAN, not live: ${nameOf(contingency)}`,
      request,
      marks: actions.map(markOf),
    };
  }
  const marks = voltages.slice(0, MOST_VOLTAGE_MARKS).map((each) => ({ ...each, text: perUnit(each) }));
  return {
    key,
    title: `NEXT OUTAGE, not live: ${nameOf(contingency)}`,
    request: { outages },
    marks: collapse_near ? [{ ...collapse_near, text: "COLLAPSE" }, ...marks] : marks,
  };
}

/** @param {Contingency} contingency */
function consequences({ has_solution, collapse_near, overloads, voltages, loss_mw }) {
  const more = (/** @type {unknown[]} */ all) => (all.length > 1 ? ` and ${all.length - 1} more` : "");
  const all = [
    has_solution === false && [bold("Voltage collapse"), collapse_near && ` near ${collapse_near.label}`],
    overloads.length > 0 && [
      bold(percent(overloads[0].loading)),
      ` on ${named(overloads[0])}`,
      more(overloads),
    ],
    voltages.length > 0 && [bold(perUnit(voltages[0])), ` at ${voltages[0].label}`, more(voltages)],
    loss_mw >= LEAST_LOSS_MW && [bold(mw(loss_mw)), " cut off"],
  ];
  return all.filter(Boolean).map((each, n) => [n > 0 && "; ", each]);
}

/**
 * @param {Contingency} contingency
 * @param {Security} security
 */
function verdict({ curable, level, allowed_min, plan }, { final }) {
  const badge = (/** @type {string} */ text, kind = "") => html("span", { class: `verdict ${kind}` }, text);
  if (!(curable ?? level !== "alarm")) return badge("▲ NOT CURABLE", "warning");
  if (allowed_min === null) return badge("Load lost");
  if (plan && plan.shed_mw >= LEAST_LOSS_MW) return badge(`Plan ready, sheds ${mw(plan.shed_mw)}`);
  if (curable) return badge("✓ Plan ready");
  return badge(final ? "No plan worked out" : "… Plan to come");
}

/** @param {Contingency} contingency */
function timeAllowed({ allowed_min }) {
  if (allowed_min === null) return null;
  return allowed_min ? `${figure(allowed_min)} min allowed` : "No time allowed";
}

/**
 * @param {Contingency} contingency
 * @param {Security} security
 */
function stake({ risk_mw, immediate_mw }, { final }) {
  if (risk_mw === null) return final ? "risk not assessed" : "risk to come";
  const atOnce = (immediate_mw ?? 0) >= LEAST_LOSS_MW ? `${mw(immediate_mw)} lost at once, then ` : "";
  return `${atOnce}risk ${mw(risk_mw)}`;
}

/** @param {Security} security */
const staleFlag = ({ stale, reasons }) => stale && flag(bold("STALE: "), `${reasons.join("; ")}.`);

/**
 * Return the worst `count` contingencies as buttons that show them.
 *
 * @param {State} state
 * @param {number} count
 * @param {Controls} controls
 */
export function outageList(state, count, { showOutage, showMore }) {
  const { security } = state;
  if (isCutOff(state)) return remark(NOT_CURRENT);
  if (!security?.not_curable) return remark("The next outages are being checked.");
  const { contingencies, checked, not_curable } = security;
  if (!checked) return remark("None was checked, because the present state has no AC solution.");
  const row = (/** @type {Contingency} */ each) =>
    html(
      "button",
      { class: "outage", "data-key": sceneKey(each), onclick: () => showOutage(each) },
      html("span", { class: "row" }, bold(nameOf(each)), verdict(each, security)),
      html("span", {}, consequences(each)),
      html("span", { class: "soft" }, [timeAllowed(each), stake(each, security)].filter(Boolean).join("; ")),
    );
  const left = contingencies.length - count;
  const listed = `${contingencies.length || "none"} would do harm`;
  const beyondCure = not_curable.length ? ` Not curable: ${not_curable.length}.` : "";
  return [
    remark(`Of ${figure(checked)} outages, ${listed}.${beyondCure}`, security.stale && bold(" STALE.")),
    contingencies.slice(0, count).map(row),
    left > 0 && html("button", { "data-key": "more", onclick: showMore }, `Show more (${left} left)`),
  ];
}

/**
 * Return the panel of one contingency, as the latest list has it.
 *
 * @param {Contingency} chosen
 * @param {State} state
 * @param {Controls} controls
 */
export function outagePanel(chosen, { security }, controls) {
  const heading = html(
    "div",
    { class: "row" },
    html("h2", { id: "what-if-title", tabindex: -1 }, `NEXT OUTAGE, not live: ${nameOf(chosen)}`),
    html("button", { "data-key": "close", onclick: controls.returnToLive }, "Close"),
  );
  const contingency = security?.contingencies.find((each) => each.name === chosen.name);
  if (!security || !contingency) return [heading, remark("It is no longer on the list.")];
  const { overloads, voltages, risk_mw_ci95 } = contingency;
  return [
    heading,
    staleFlag(security),
    html("p", { id: "answer" }, consequences(contingency), ". ", verdict(contingency, security)),
    paragraph(
      [timeAllowed(contingency), stake(contingency, security)].filter(Boolean).join("; "),
      risk_mw_ci95 && ` (${interval(risk_mw_ci95)})`,
      ".",
    ),
    readyPlan(contingency, security, controls),
    overloads.length > 0 && overloadTable(contingency),
    voltages.length > 0 && voltageTable({ voltages, overloads: [] }),
  ];
}

/**
 * @param {Contingency} contingency
 * @param {Security} security
 * @param {Controls} controls
 */
function readyPlan(contingency, { stale }, { shownKey, showOutage, labelOf }) {
  const { plan, allowed_min, risk_mw, curable } = contingency;
  const absence = curable ? "Its plan is stored, and goes out if it happens." : "No plan was found for it.";
  if (!plan) return allowed_min !== null && risk_mw !== null && !stale && remark(absence);
  const isShown = shownKey === sceneKey(contingency, true);
  const attributes = {
    "data-key": "ready plan",
    "aria-pressed": isShown,
    onclick: () => showOutage(contingency, !isShown),
  };
  /** @type {({ text: string, isWarning?: boolean } | false)[]} */
  const facts = [
    timeAgainstPlan(allowed_min, "allowed", plan),
    plan.risk_mw !== null && { text: `Risk ${figure(risk_mw)} → ${mw(plan.risk_mw)}` },
    AC_VERDICTS[plan.ac.status === "pending" ? "off" : plan.ac.status],
  ];
  const badges = facts.map(
    (each) => each && html("li", { class: each.isWarning ? "warning" : "" }, each.text),
  );
  return html(
    "article",
    { class: "plan", "data-key": "card of the ready plan" },
    html(
      "div",
      { class: "row" },
      html("h3", {}, curable ? "Ready plan: " : "Best plan, not a cure in time: ", plan.summary),
      plan.actions.length > 0 && html("button", attributes, "Try it"),
    ),
    html("ul", { class: "badges" }, badges),
    html(
      "details",
      {},
      html("summary", {}, counted(plan.actions.length, "action")),
      planDetails(plan, labelOf),
    ),
  );
}
