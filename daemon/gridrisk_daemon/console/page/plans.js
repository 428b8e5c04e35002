// The plans: the first as one line at the top of the page, and each in full.

import { instruction } from "./actions.js";
import { NOT_CURRENT, isCutOff } from "./currency.js";
import { bold, flag, html, remark } from "./dom.js";
import { exportCsv } from "./download.js";
import { counted, figure, interval, money, mw, named, percent, riskChange } from "./format.js";
import { stepList, stepsOf } from "./switching.js";
import { isTheRest, takeUpButton } from "./taken-up.js";

export const AC_VERDICTS = {
  agrees: { text: "✓ AC agrees" },
  disagrees: { text: "▲ AC DISAGREES", isWarning: true },
  pending: { text: "… AC check to come" },
  off: { text: "Not checked in AC" },
};
// The sentences that follow a plan's orders. A name may hold a full stop too.
const CONSEQUENCES = /(?<=\. )(The|No|Branch|In all,) /;
const MOST_ACTIONS_UNFOLDED = 12;
const CSV_FIELDS = [
  "kind",
  "element",
  "label",
  "from_mw",
  "to_mw",
  "from_deg",
  "to_deg",
  "from_tap",
  "to_tap",
];
// These columns come last, so that the others keep their places.
const LATER_CSV_FIELDS = ["from_pu", "to_pu", "from_step", "to_step"];

/** Return a key that stays the same while a plan's risk and AC verdict come in. */
export const planKey = (plan) =>
  `plan ${plan.actions.map((action) => `${action.kind} ${action.element} ${action.moved ?? ""}`)}`;

/** Return the plans that still stand. */
export const plansOf = (advice) => (advice && !advice.withdrawn ? advice.plans : []);

/** Say whether nothing more can be counted on. Advice in which a stage has failed never becomes final. */
const hasEnded = (advice) =>
  advice.final || advice.warnings.some((warning) => warning.startsWith("the advice is incomplete"));

function summaryOf({ summary }) {
  const at = summary.search(CONSEQUENCES);
  return at < 0 ? summary : [summary.slice(0, at), html("span", { class: "consequences" }, summary.slice(at))];
}

/** Return what to do, in a line: the first plan, or why there is none. */
export function firstAdvice(state, controls) {
  const { risk, advice } = state;
  const order = (text) => html("p", { class: "order" }, text);
  if (!risk) return remark("Not known yet.");
  if (isCutOff(state)) return remark(NOT_CURRENT);
  const isUnsure = risk.stale || state.status?.level === null;
  if (risk.level === "normal") return isUnsure ? remark("Being assessed.") : order("Nothing is needed.");
  const [plan] = plansOf(advice);
  const isToCome = !advice || advice.withdrawn || advice.stale || !hasEnded(advice);
  const unplanned = risk.unplanned_actions.join(" ");
  const isOverloaded = risk.overloads.some((overload) => !overload.accepted);
  if (!plan && unplanned && !isOverloaded) return order(unplanned);
  if (!plan) return order(isToCome ? `A plan is being worked out. ${unplanned}`.trim() : advice.summary);
  const lines = [order(summaryOf(plan)), badges(plan, state, unplanned)];
  return [html("div", {}, lines), buttons(plan, 1, state, controls)];
}

/** Return every plan in full. `controls` has `shownKey`, `tryPlan`, `labelOf` and `substationLinks`. */
export function planList(state, controls) {
  const { advice } = state;
  if (isCutOff(state) && !plansOf(advice).length) return remark(NOT_CURRENT);
  if (!advice) return remark("Being worked out.");
  if (advice.withdrawn) return remark(`${advice.summary} New plans are being worked out.`);
  return [
    advice.stale && flag(bold("STALE, do not act on it: "), advice.reasons.join("; ")),
    !advice.plans.length &&
      remark(hasEnded(advice) && !advice.stale ? "No plan is on offer." : "Being worked out."),
    advice.plans.map((plan, n) => !isTheRest(plan, state) && planCard(state, plan, n + 1, controls)),
  ];
}

function planCard(state, plan, number, controls) {
  const key = planKey(plan);
  const exportButton = html("button", { onclick: () => exportPlan(state, plan, number) }, "Export as CSV");
  return html(
    "article",
    { class: key === controls.shownKey ? "plan shown" : "plan", "data-key": `card ${key}` },
    html(
      "div",
      { class: "row" },
      html("h3", {}, `${number}. `, summaryOf(plan)),
      buttons(plan, number, state, controls),
    ),
    badges(plan, state),
    // The notes say this too, but a long list of actions would push them out of sight.
    plan.ac.findings.length > 0 && flag(`In AC, ${plan.ac.findings[0].text}.`),
    html(
      "details",
      number === 1 && plan.actions.length <= MOST_ACTIONS_UNFOLDED ? { open: "" } : {},
      html("summary", {}, `${counted(plan.actions.length, "action")}, ${counted(plan.notes.length, "note")}`),
      planDetails(plan, controls.labelOf, controls.substationLinks),
      exportButton,
    ),
  );
}

function buttons(plan, number, state, { shownKey, tryPlan }) {
  const key = planKey(plan);
  const attributes = {
    "data-key": key,
    "aria-pressed": key === shownKey,
    onclick: () => tryPlan(plan, number),
  };
  const tryIt = html("button", attributes, `Try plan ${number}`);
  return html("div", { class: "buttons" }, tryIt, takeUpButton(plan, number, state, key));
}

/** Return what is known of a plan at a glance. Without its `advice`, no more is to come. */
export function badges(plan, { advice, risk } = {}, unplanned) {
  const isFinal = advice?.final ?? true;
  const acStatus = isFinal && plan.ac.status === "pending" ? "off" : plan.ac.status;
  const all = [
    advice?.stale && { text: "✕ STALE", isWarning: true },
    plan.purpose === "preventive" && { text: "PREVENTIVE" },
    relief(plan, risk),
    { text: riskText(plan, risk, isFinal) + (plan.purpose === "preventive" ? `, for ${money(plan.control_cost)}` : "") },
    contingencyChange(plan),
    plan.confirmed === true && { text: "✓ Benefit confirmed" },
    plan.confirmed === false && !(plan.purpose === "preventive" && plan.security?.before) && { text: "▲ Benefit not confirmed", isWarning: true },
    AC_VERDICTS[acStatus],
    !isFinal && { text: "… A better plan may follow", isWarning: plan.risk_mw === null },
    unplanned && { text: unplanned, isWarning: true },
  ];
  const badge = ({ text, isWarning }) => html("li", isWarning ? { class: "warning" } : {}, text);
  return html("ul", { class: "badges" }, all.filter(Boolean).map(badge));
}

/** Return a badge such as "7 min left; this plan takes 5". The time is `left`, or `allowed` after an outage. */
export function timeAgainstPlan(minutes, word, { cleared_after_min }) {
  if (cleared_after_min === null) return { text: "▲ It does not clear every violation", isWarning: true };
  const isLate = !minutes || cleared_after_min > minutes;
  const time = minutes ? `${figure(minutes, 2)} min ${word}` : `No time ${word}`;
  const takes = `${figure(cleared_after_min, 2)}${minutes ? "" : " min"}`;
  return { text: `${isLate ? "▲ " : ""}${time}; this plan takes ${takes}`, isWarning: isLate };
}

function contingencyChange({ security }) {
  if (!security || !(security.before || security.after)) return null;
  const added = security.new.length ? `, ${security.new.length} of them new` : "";
  return { text: `${added && "▲ "}Not curable: ${security.before} → ${security.after}${added}`, isWarning: Boolean(added) };
}

function relief(plan, risk) {
  const { overloads, cleared_after_min, highest_loading } = plan;
  if (overloads.length) {
    return { text: `▲ Leaves ${counted(overloads.length, "overload")}`, isWarning: true };
  }
  if (plan.voltages?.length) return { text: "▲ Leaves a voltage outside its band", isWarning: true };
  const left = (risk?.overloads ?? []).map((each) => each.allowed_min).filter((minutes) => minutes !== null);
  // A voltage can allow less time than any overload.
  if (cleared_after_min && typeof plan.allowed_min === "number" && plan.allowed_min < Math.min(...left)) {
    return timeAgainstPlan(plan.allowed_min, "allowed", plan);
  }
  if (cleared_after_min && left.length) return timeAgainstPlan(Math.min(...left), "left", plan);
  if (cleared_after_min) return { text: `Clear in ${figure(cleared_after_min, 2)} min` };
  return { text: `Highest loading ${percent(highest_loading)}` };
}

function riskText(plan, risk, isFinal) {
  if (plan.risk_mw === null) return isFinal ? "Risk not assessed in time" : "… Risk to come";
  return riskChange(risk, plan);
}

/** Return a plan's actions in order, its figures, its notes and its new exposures. */
export function planDetails(plan, labelOf, substationLinks = () => []) {
  const actions = plan.actions.map((action, n) =>
    html("li", {}, instruction(action, labelOf), substationLinks(plan, action), stepList(action, n)),
  );
  // The notes hold the first finding already.
  const findings = plan.ac.findings.slice(1).map((finding) => `In AC, ${finding.text}.`);
  const notes = [...plan.notes, ...findings].map((note) => html("li", {}, note));
  return [
    actions.length > 0 && html("ol", { class: "actions" }, actions),
    remark(
      `It costs ${money(plan.control_cost)}. `,
      `The highest loading ends at ${percent(plan.highest_loading)}.`,
      plan.risk_mw_ci95 && ` Its risk is ${interval(plan.risk_mw_ci95)} (95% interval).`,
    ),
    notes.length > 0 && html("ul", { class: "notes" }, notes),
    remainingOutages(plan.security, labelOf),
    exposures(plan.exposed_to),
  ];
}

function remainingOutages(security, labelOf) {
  if (!security?.remaining.length) return null;
  const item = (name) =>
    html("li", {}, named({ element: name, label: labelOf(name) }), security.new.includes(name) && bold(", new"));
  const summary = html("summary", {}, `It leaves ${counted(security.remaining.length, "outage")} not curable`);
  return html("details", {}, summary, html("ul", { class: "notes" }, security.remaining.map(item)));
}

function exposures(exposedTo) {
  if (exposedTo === null) return remark("It has not been checked against a further outage.");
  if (!exposedTo.length) return remark("It leaves the grid exposed to no new single outage.");
  const item = (exposure) => {
    const consequences = [
      exposure.overloaded && `load ${named(exposure.overloaded)} to ${percent(exposure.loading)}`,
      exposure.cut_off_mw && `cut off ${mw(exposure.cut_off_mw)}`,
    ];
    return html("li", {}, `Losing ${named(exposure)} would ${consequences.filter(Boolean).join(" and ")}.`);
  };
  const summary = html("summary", {}, `Newly exposed to ${counted(exposedTo.length, "single outage")}`);
  return html("details", {}, summary, html("ul", { class: "notes" }, exposedTo.map(item)));
}

function exportPlan({ grid, advice, fault }, plan, number) {
  const doubts = [
    fault && "no connection",
    advice.stale && "stale",
    !plan.confirmed && "not confirmed",
    plan.ac.status !== "agrees" && `AC ${plan.ac.status}`,
  ];
  const status = doubts.filter(Boolean).join("; ") || "confirmed";
  const row = (n, action, switchStep = "") => [
    n + 1,
    ...CSV_FIELDS.map((field) => action[field] ?? ""),
    action.moved?.join(" ") ?? "",
    advice.computed_at,
    status,
    switchStep,
    action.device ?? "",
    ...LATER_CSV_FIELDS.map((field) => action[field] ?? ""),
  ];
  const rows = plan.actions.flatMap((action, n) => [
    row(n, action),
    ...stepsOf(action, n).map((step, k) => row(n, step, k + 1)),
  ]);
  const headings = ["step", ...CSV_FIELDS, "moved", "computed_at", "status", "switch_step", "device"];
  headings.push(...LATER_CSV_FIELDS);
  exportCsv(`plan-${number}-${grid}-${advice.state_version}.csv`, [headings, ...rows]);
}
