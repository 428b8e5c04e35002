// The report of a part of an incident, and saving it as one file that needs neither the daemon nor a script.

import { cautionsOf } from "./cautions.js";
import { bold, byId, html, paragraph, remark, table } from "./dom.js";
import { download } from "./download.js";
import { LEVELS, cellsOf, figuresOf, unlisted } from "./entries.js";
import { dateAndTime, interval, modelOf, percent, timeOfDay } from "./format.js";
import { acceptedLast, overloadTable, voltageTable } from "./overloads.js";
import { badges, planDetails } from "./plans.js";

// These keep a short incident's report to one page. Whatever they leave out is counted.
const MOST_VIOLATIONS = 5;
const MOST_ACTIONS = 12;
const MOST_NOTES = 4;

const dayOf = (seconds) => new Date(1000 * seconds).toLocaleDateString("en-GB", { day: "numeric", month: "short" });

export function spanOf({ began_s, ended_s }) {
  return `From ${dateAndTime(began_s)}${ended_s ? ` to ${dateAndTime(ended_s)}` : ", and still open"}`;
}

/** Return the title, the incident in brief, and the table of entries. Pressing a time calls `choose`. */
export function timeline(grid, { incident, part, entries }, shown, choose) {
  const time = (seconds) => `${dayOf(seconds) === dayOf(part.began_s) ? "" : `${dayOf(seconds)} `}${timeOfDay(seconds)}`;
  const row = (entry) => {
    const attributes = { "data-key": entry.number, "aria-pressed": entry === shown, onclick: () => choose(entry) };
    const hasMore = entry.kind === "risk" || entry.plan;
    const published = hasMore ? html("button", attributes, time(entry.time_s)) : time(entry.time_s);
    return [published, entry.field_s && time(entry.field_s), ...cellsOf(entry)];
  };
  const headings = ["Time", "Field time", "Level", "What happened", "Worst overload", "Load lost", "Risk"];
  return [
    html("h1", {}, `Incident on ${grid}, ${dateAndTime(part.began_s)}`),
    paragraph(
      `${spanOf(incident)}. Its highest level was ${incident.level}`,
      incident.loading > 0 && `, and its worst overload ${percent(incident.loading)}`,
      ". ",
      incident.parts > 1 && `This is one of its ${incident.parts} parts, until ${dateAndTime(part.last_s)}. `,
      !incident.is_whole && "Its beginning is no longer kept.",
    ),
    remark("This is what was published at the time. The field time is that of the report which brought it about."),
    table(headings, entries.map(row), { class: "steps" }),
  ];
}

/** Return what the record holds of a state and of its advice. Either entry may be missing. */
export function asPublished(state, advice) {
  const title = (entry) => `First plan at ${timeOfDay(entry.time_s)}`;
  return [
    state && html("h2", {}, `As published at ${timeOfDay(state.time_s)}: ${LEVELS[state.result.level]}`),
    state && findings(state.result, state.counts),
    advice?.plan && planInBrief(advice.kind === "advice" ? title(advice) : "Plan taken up", advice.plan, String, advice.result),
    advice?.others?.length > 0 && remark(bold("Other plans: "), advice.others.join(" · ")),
  ];
}

/** Return what a new assessment of a state has found. */
export function workedOutAgain({ risk, plans }, labelOf) {
  const counts = { overloads: risk.overloads.length, voltages: risk.voltages.length };
  return [findings(risk, counts), plans.length > 0 && planInBrief("First plan of today", plans[0], labelOf)];
}

function findings(risk, counts) {
  const overloads = acceptedLast(risk.overloads).slice(0, MOST_VIOLATIONS);
  return [
    overloadTable({ ...risk, overloads }),
    unlisted(counts.overloads, MOST_VIOLATIONS, "lesser or accepted overload"),
    voltageTable({ voltages: acceptedLast(risk.voltages).slice(0, MOST_VIOLATIONS), overloads: [] }),
    unlisted(counts.voltages, MOST_VIOLATIONS, "lesser or accepted voltage violation"),
    cautionsOf(risk).map(({ heading, texts }) => remark(bold(`${heading}: `), shortened(texts).join("; "))),
    remark(
      `The risk is ${figuresOf(risk).at(-1)} (95% interval ${interval(risk.risk.loss_mw.ci95)}), `,
      `in the ${modelOf(risk)}.`,
    ),
  ];
}

function shortened(texts) {
  if (texts.length <= MOST_NOTES) return texts;
  return [...texts.slice(0, MOST_NOTES), `and ${texts.length - MOST_NOTES} more`];
}

function planInBrief(title, plan, labelOf, advice) {
  const left = plan.actions.length - MOST_ACTIONS;
  const brief = {
    ...plan,
    actions: plan.actions.slice(0, MOST_ACTIONS),
    notes: left > 0 ? [`Its last ${left} actions are not listed.`, ...plan.notes] : plan.notes,
    ac: { ...plan.ac, findings: [] },
  };
  return [html("h3", {}, `${title}: ${plan.summary}`), badges(plan, { advice }), planDetails(brief, labelOf)];
}

/** Save the report as it is shown, with its styles and its diagram inside it. */
export function saveReport(name) {
  const report = byId("report").cloneNode(true);
  const canvas = byId("canvas");
  const image = html("img", { src: canvas.toDataURL(), alt: canvas.getAttribute("aria-label") });
  report.querySelector("canvas").replaceWith(image);
  for (const node of report.querySelectorAll("#offer, [hidden]")) node.remove();
  for (const button of report.querySelectorAll("button")) button.replaceWith(button.textContent);

  const rules = [...document.styleSheets].flatMap((sheet) => [...sheet.cssRules]);
  const styles = rules.map((rule) => rule.cssText).join("\n");
  const title = html("title", {}, report.querySelector("h1").textContent);
  const head = `<meta charset="utf-8">${title.outerHTML}<style>${styles}</style>`;
  download(name, `<!doctype html><html lang="en">${head}${report.outerHTML}</html>`, "text/html");
}
