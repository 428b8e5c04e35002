// Cascades as timelines, and the answer to a what-if.

import { $, chance, figure, fill, html, interval, mw, named } from "./dom.js";

const SHOWN = 5;

export function told({ what, elements }) {
  const names = elements.slice(0, 3).map((each) => each.label).join(", ");
  const more = elements.length > 3 ? ` and ${elements.length - 3} more` : "";
  if (what === "outage") return `${named(elements[0])} trips`;
  return { relays: `relays open ${names}${more}`, redispatch: "re-dispatch", load: "the load changes", present: "the start" }[what];
}

export const keyOf = (path, outages) => JSON.stringify([outages, path.events, path.until_min]);

export function timelines(assessment, outages, playing, play) {
  if (!assessment?.paths.length) return html("p", { class: "soft" }, assessment ? "None found that loses load." : "Being worked out.");
  // The same outages at a later time would fill the list, and add nothing.
  const sequences = assessment.paths.map((path) => path.events.map((event) => event.element).join());
  const distinct = sequences.flatMap((sequence, n) => (sequences.indexOf(sequence) === n ? [n] : []));
  const explained = assessment.paths.reduce((sum, path) => sum + path.probability * path.loss_mw, 0) / assessment.risk.loss_mw.estimate;
  const remark = explained < 0.01 && html("p", { class: "soft" }, "The risk is spread over very many cascades: these are under 1% of it.");
  return [remark, distinct.slice(0, SHOWN).map((n) => {
    const path = assessment.paths[n];
    const finding = assessment.ac?.findings.find((each) => each.path === n);
    const steps = path.timeline.filter((moment) => moment.elements.length || moment.loss_mw > 1e-3);
    return html("button", { class: "cascade", "data-key": `path${n}`, "aria-pressed": playing === keyOf(path, outages), onclick: () => play(path, outages) },
      html("b", {}, `▶ ${mw(path.loss_mw)} lost`), `, chance ${chance(path.probability)}`,
      sequences.lastIndexOf(sequences[n]) > n && ", and again later",
      steps.map((moment) => html("span", { class: "step" }, `${figure(moment.at_min)} min: ${told(moment)}`,
        moment.loss_mw > 1e-3 && `, ${mw(moment.loss_mw)} lost`)),
      finding && html("span", { class: "step" }, html("b", {}, "AC disagrees: "), finding.text));
  })];
}

export function showWhatIf({ whatIf, risk }, playing, play, close) {
  $("what-if").hidden = !whatIf;
  if (!whatIf) return;
  const { answer, error, target } = whatIf;
  const isOld = answer && risk && (answer.stale || risk.trace.state_version > answer.state_version);
  fill($("what-if"), html("h2", {}, `WHAT-IF, not live: ${named(target)} trips`),
    !answer && html("p", {}, error ? `No answer: ${error}` : "Being worked out."),
    answer && html("p", { id: "answer" }, html("b", {}, `Risk ${mw(answer.risk.loss_mw.estimate)}`),
      ` (${interval(answer.risk.loss_mw.ci95)}${answer.converged ? "" : ", ROUGH"}), and `,
      html("b", {}, `${mw(answer.immediate.loss_mw)} lost at once`), "."),
    isOld && html("p", { class: "flag" }, "The live state has moved on since this was asked."),
    answer && timelines(answer, [target.element], playing, play),
    html("button", { "data-key": "close", onclick: close }, "Close"));
}
