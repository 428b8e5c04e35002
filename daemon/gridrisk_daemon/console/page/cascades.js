// The riskiest cascades, grouped by the outage that begins them.

import { bold, html, remark } from "./dom.js";
import { chance, change, counted, figure, mw, named, percent } from "./format.js";

const MOST_GROUPS = 5;
const LEAST_LOSS_MW = 1e-3;
const LEAST_SHARE_EXPLAINED = 0.01;
const NO_OUTAGE = { element: "none", label: "no further outage" };

export const cascadeKey = (path, outages) => JSON.stringify([outages, path.events, path.until_min]);

/**
 * Return an assessment's cascades as buttons that play them.
 *
 * `outages` are those of a what-if, or none. `controls` has `shownKey` and `playCascade`.
 */
export function cascadeList(assessment, outages, controls) {
  if (!assessment) return remark("Being worked out.");
  if (!assessment.paths.length) return remark("None has been found that loses load.");
  const riskMw = assessment.risk.loss_mw.estimate;
  const explainedMw = assessment.paths.reduce((sum, path) => sum + path.probability * path.loss_mw, 0);
  const isSpreadThinly = explainedMw < LEAST_SHARE_EXPLAINED * riskMw;
  const button = (path) => cascadeButton(assessment, path, outages, controls);
  return [
    isSpreadThinly && remark("The risk is spread over very many cascades: these are under 1% of it."),
    groups(assessment)
      .slice(0, MOST_GROUPS)
      .map((group) => groupCard(group, riskMw, button)),
  ];
}

/** Return the paths by first outage, the riskiest group first. Each sequence keeps its riskiest timing. */
function groups({ paths, breakdown }) {
  const riskByFirst = new Map(breakdown.by_first_outage.map((each) => [each.element, each.loss_mw]));
  const byFirst = new Map();
  const sequences = new Set();
  for (const path of paths) {
    const sequence = JSON.stringify(path.events.map((event) => event.element));
    if (sequences.has(sequence)) continue;
    sequences.add(sequence);
    const first = path.events[0] ?? NO_OUTAGE;
    if (!byFirst.has(first.element)) {
      byFirst.set(first.element, { first, riskMw: riskByFirst.get(first.element) ?? 0, paths: [] });
    }
    byFirst.get(first.element).paths.push(path);
  }
  return [...byFirst.values()].sort((a, b) => b.riskMw - a.riskMw);
}

function groupCard({ first, riskMw, paths }, totalMw, button) {
  const [riskiest, ...others] = paths;
  const start = first === NO_OUTAGE ? "With no further outage" : `If ${named(first)} trips first`;
  const share = Math.min(riskMw / totalMw, 1);
  const shareText = riskMw ? `: ${share < 0.01 ? "under 1%" : percent(share)} of the risk` : "";
  const summary = html("summary", {}, `${counted(others.length, "other cascade")} from the same start`);
  return html(
    "article",
    { class: "group", "data-key": `group ${first.element}` },
    html("h3", {}, start + shareText),
    button(riskiest),
    others.length > 0 && html("details", {}, summary, others.map(button)),
  );
}

function cascadeButton(assessment, path, outages, { shownKey, playCascade }) {
  const key = cascadeKey(path, outages);
  const number = assessment.paths.indexOf(path);
  const finding = assessment.ac?.findings.find((each) => each.path === number);
  const losesLoad = (moment) => moment.loss_mw > LEAST_LOSS_MW;
  const step = (...children) => html("span", { class: "step" }, children);
  const steps = path.timeline
    .filter((moment) => moment.elements.length || losesLoad(moment))
    .map((moment) =>
      step(
        `${figure(moment.at_min)} min: ${change(moment)}`,
        losesLoad(moment) && `, ${mw(moment.loss_mw)} lost`,
      ),
    );
  return html(
    "button",
    {
      class: "cascade",
      "data-key": key,
      "aria-pressed": key === shownKey,
      onclick: () => playCascade(path, outages),
    },
    bold(`▶ ${mw(path.loss_mw)} lost`),
    `, chance ${chance(path.probability)}`,
    steps,
    finding && step(bold("AC disagrees: "), finding.text),
  );
}
