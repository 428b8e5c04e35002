// The re-dispatch that iterative risk management suggests, and the other points of its cost-risk front.

import { showFront } from "./charts.js";
import { NOT_CURRENT, isCutOff } from "./currency.js";
import { bold, byId, fill, flag, html, paragraph, remark, table } from "./dom.js";
import { exportCsv } from "./download.js";
import { chance, figure, money, mw, named, percent, riskChange, setPoint } from "./format.js";

const AC_REMARKS = {
  pending: "The AC check is still running.",
  agrees: "Checked in AC: it breaks no further limit.",
  failed: "The AC check failed, so this is checked in DC only.",
  off: "Checked in DC only.",
};
const NONE_BESIDE_PLANS = "No re-dispatch in place of the operator's own has been shown to beat the baseline.";
const MOST_FINDINGS = 5;
const MOST_AVERTED = 3;
const SAME_COST = 1e-6;

// The control cost of the point that the operator has chosen, or null for the suggestion itself.
let chosenCost = null;

export function showSuggestion(state) {
  const { advice } = state;
  const box = byId("suggestion");
  const hasActions = Boolean(advice?.suggested.actions.length);
  byId("front-section").hidden = !hasActions;
  if (!hasActions) {
    chosenCost = null;
    // Beside plans, the summary is about the first of them.
    const text = advice?.plans.length ? NONE_BESIDE_PLANS : advice?.summary;
    fill(box, advice?.stale && staleFlag(advice), remark(isCutOff(state) ? NOT_CURRENT : text || "Being worked out."));
    return;
  }

  const { suggested } = advice;
  const others = advice.front.filter(
    (each) => Math.abs(each.control_cost - suggested.control_cost) > SAME_COST,
  );
  const option = others.find((each) => each.control_cost === chosenCost) ?? suggested;
  const choose = (picked) => {
    chosenCost = picked === suggested ? null : picked.control_cost;
    showSuggestion(state);
  };
  fill(
    box,
    advice.stale && staleFlag(advice),
    option === suggested ? acVerdict(advice.ac) : otherPointFlag(() => choose(suggested)),
    outcome(advice, option, state.risk),
    moves(option),
    html("button", { "data-key": "export", onclick: () => exportOption(state, option) }, "Export the moves"),
    option === suggested && reasons(suggested),
  );
  const front = [...others, suggested].sort((a, b) => a.control_cost - b.control_cost);
  showFront(byId("front"), front, option, choose);
}

function staleFlag(advice) {
  return flag(bold("STALE, do not act on it: "), advice.reasons.join("; "));
}

function otherPointFlag(showSuggested) {
  const button = html("button", { onclick: showSuggested }, "Show the suggestion");
  return flag("This other point of the front is not confirmed, and not checked in AC. ", button);
}

function acVerdict(ac) {
  if (ac.status !== "disagrees") return remark(AC_REMARKS[ac.status]);
  const findings = ac.findings.slice(0, MOST_FINDINGS).map((finding) => finding.text);
  return flag(bold("▲ AC DISAGREES with this suggestion: "), findings.join("; "));
}

function outcome({ baseline, final }, option, risk) {
  return paragraph(
    bold(riskChange(risk, option)),
    `, for a cost of ${money(option.control_cost)} and ${figure(option.ramp_min, 2)} min of ramping. `,
    `Total cost ${figure(baseline.total_cost)} → ${money(option.total_cost)}.`,
    !final && " A better one may follow.",
  );
}

function moves({ actions }) {
  const rows = actions.map((action) => [
    named(action),
    setPoint(action.from_mw),
    setPoint(action.to_mw),
    setPoint(action.to_mw - action.from_mw, "exceptZero"),
  ]);
  return table(["Move", "From", "To", "Change"], rows, { id: "moves" });
}

function reasons({ relieves, averts }) {
  const relieved = relieves.map((each) => [
    named(each),
    percent(each.loading_before),
    percent(each.loading_after),
  ]);
  const averted = averts
    .slice(0, MOST_AVERTED)
    .map((each) => [
      each.events.map((event) => `${named(event)} at ${event.at_min} min`).join(", ") || "shedding",
      `${chance(each.probability_before)} → ${chance(each.probability_after)}`,
      `${figure(each.loss_mw_before)} → ${mw(Number(each.loss_mw_after.toFixed(3)))}`,
    ]);
  return [
    relieved.length > 0 && table(["It relieves", "Loading before", "After"], relieved),
    averted.length > 0 && table(["It averts", "Chance", "Loss"], averted),
  ];
}

function exportOption({ grid, advice, fault }, option) {
  const isSuggested = option === advice.suggested;
  const doubts = [
    fault && "no connection",
    advice.stale && "stale",
    !isSuggested && "not confirmed",
    isSuggested && advice.ac.status === "disagrees" && "AC disagrees",
  ];
  const status = doubts.filter(Boolean).join("; ") || "confirmed";
  const rows = option.actions.map(({ element, label, from_mw, to_mw }) => {
    const changeMw = Number((to_mw - from_mw).toFixed(6));
    return [element, label, from_mw, to_mw, changeMw, advice.computed_at, status];
  });
  const headings = ["element", "label", "from_mw", "to_mw", "change_mw", "computed_at", "status"];
  exportCsv(`advice-${grid}-${advice.state_version}.csv`, [headings, ...rows]);
}
