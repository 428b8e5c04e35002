// The suggested re-dispatch, and the other points of the front.

import { showFront } from "./charts.js";
import { $, chance, figure, fill, html, money, mw, named, table } from "./dom.js";

const AC = {
  pending: "The AC check is still running.",
  agrees: "Checked in AC: it breaks no further limit.",
  failed: "The AC check failed; this is checked in DC only.",
  off: "Checked in DC only.",
};
const power = (value, signDisplay = "auto") =>
  `${value.toLocaleString("en-US", { minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay })} MW`;
const percent = (loading) => `${Math.round(100 * loading)}%`;
let chosenCost = null;

function exportCsv(grid, advice, option, status) {
  // A spreadsheet would run a cell that begins like a formula.
  const cell = (value) => (typeof value === "number" ? value : `"${value.replace(/^(?=\s*[=+\-@]|[\t\r])/, "'").replaceAll('"', '""')}"`);
  const rows = option.actions.map((action) => [action.element, action.label, action.from_mw, action.to_mw,
    +(action.to_mw - action.from_mw).toFixed(6), advice.computed_at, status]);
  const lines = [["element", "label", "from_mw", "to_mw", "change_mw", "computed_at", "status"], ...rows];
  const href = URL.createObjectURL(new Blob(["\ufeff", lines.map((row) => `${row.map(cell)}\r\n`).join("")], { type: "text/csv" }));
  html("a", { href, download: `advice-${grid}-${advice.state_version}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

function reasons({ relieves, averts }) {
  const cascade = ({ events }) => events.map((event) => `${event.label} at ${event.at_min} min`).join(", ") || "shedding";
  return [
    html("h3", {}, "Why"),
    relieves.length && table(["It relieves", "Loading before", "After"],
      relieves.map((each) => [named(each), percent(each.loading_before), percent(each.loading_after)])),
    averts.length && table(["It averts", "Chance", "Loss"], averts.slice(0, 3).map((each) => [cascade(each),
      `${chance(each.probability_before)} → ${chance(each.probability_after)}`,
      `${figure(each.loss_mw_before)} → ${mw(+each.loss_mw_after.toFixed(3))}`])),
  ];
}

export function showAdvice(state) {
  const { advice } = state;
  const box = $("advice-body");
  if (!advice || advice.withdrawn) {
    chosenCost = null;
    return fill(box, html("p", {}, advice ? `${advice.summary} New advice is being worked out.` : "Being worked out."));
  }
  const { baseline, suggested, ac } = advice;
  const stale = advice.stale && html("p", { class: "flag" }, html("b", {}, "STALE, do not act on it: "), advice.reasons.join("; "));
  if (!suggested.actions.length) return fill(box, stale, html("p", {}, advice.summary));

  const others = advice.front.filter((option) => Math.abs(option.control_cost - suggested.control_cost) > 1e-6);
  const option = others.find((each) => each.control_cost === chosenCost) ?? suggested;
  const isSuggested = option === suggested;
  const doubts = [advice.stale && "stale", !isSuggested && "not confirmed", isSuggested && ac?.status === "disagrees" && "AC disagrees"];
  const status = () => [state.fault && "no connection", ...doubts].filter(Boolean).join("; ") || "confirmed";
  const choose = (picked) => {
    chosenCost = picked === suggested ? null : picked.control_cost;
    showAdvice(state);
  };
  fill(box, stale,
    !isSuggested && html("p", { class: "flag" }, "Another point of the front: not confirmed, and not checked in AC. ",
      html("button", { onclick: () => choose(suggested) }, "Show the suggestion")),
    isSuggested && ac?.status === "disagrees" && html("div", { class: "flag" }, html("b", {}, "▲ AC DISAGREES with this suggestion"),
      ac.findings.slice(0, 5).map((finding) => html("div", {}, finding.text))),
    html("p", { id: "outcome" }, html("b", {}, `Risk ${mw(baseline.risk_mw)} → ${mw(option.risk_mw)}`),
      `, for a cost of ${money(option.control_cost)} and ${figure(option.ramp_min, 2)} min of ramping. `,
      `Total cost ${figure(baseline.total_cost)} → ${money(option.total_cost)}. `,
      html("span", { class: "soft" }, isSuggested && AC[ac?.status], !advice.final && " A better one may follow.")),
    Object.assign(table(["Move", "From", "To", "Change"], option.actions.map((action) =>
      [named(action), power(action.from_mw), power(action.to_mw), power(action.to_mw - action.from_mw, "exceptZero")])), { id: "actions" }),
    html("button", { "data-key": "export", onclick: () => exportCsv(state.grid, advice, option, status()) }, "Export as CSV"),
    isSuggested && reasons(suggested),
    html("h3", {}, "Cost against risk: choose a point"), $("front") ?? html("div", { id: "front", class: "chart" }));
  showFront($("front"), [...others, suggested].sort((a, b) => a.control_cost - b.control_cost), option, choose);
}
