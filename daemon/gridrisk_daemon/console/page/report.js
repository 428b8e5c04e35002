// The report of a past incident, and saving it as one file that needs neither the daemon nor a script.
//
// A step is a state of the incident. Once it has been assessed again it has a `replay`, or else an `error`.

import { cautionsOf } from "./cautions.js";
import { bold, byId, html, remark, table } from "./dom.js";
import { download } from "./download.js";
import { dateAndTime, labels, modelOf, mw, percent, timeOfDay } from "./format.js";
import { overloadTable } from "./overloads.js";
import { badges, planDetails } from "./plans.js";

// These keep the report to one page. Whatever they leave out is counted.
const MOST_OVERLOADS = 5;
const MOST_ACTIONS = 12;
const MOST_NOTES = 4;

/** Return an incident's steps: the state before it, each change, and the state at its end. */
export function stepsOf({ changes, afterwards }) {
  const before = {
    state_version: changes[0].state_version - 1,
    name: "Before",
    what: "The grid before the incident",
  };
  const steps = [before];
  for (const { state_version, time_s, ...switched } of changes) {
    steps.push({ state_version, name: timeOfDay(time_s), what: switchingText(switched) });
  }
  if (afterwards) {
    const { state_version, time_s } = afterwards;
    steps.push({ state_version, name: timeOfDay(time_s), what: "The last report of the incident" });
  }
  return steps;
}

export function switchingText({ went_out, came_back }) {
  const parts = [
    went_out.length && `Out: ${labels(went_out)}`,
    came_back.length && `Back: ${labels(came_back)}`,
  ];
  return parts.filter(Boolean).join(". ") || "A change of topology";
}

/** Return the title and the table of steps. Pressing a step's time calls `choose` with it. */
export function timeline(grid, incident, steps, shown, choose) {
  const row = (step) => {
    const attributes = {
      "data-key": step.state_version,
      "aria-pressed": step === shown,
      onclick: () => choose(step),
    };
    return [html("button", attributes, step.name), step.what, ...figures(step)];
  };
  const headings = ["Time", "What happened", "Worst overload", "Lost at once", "Risk"];
  return [
    html("h1", {}, `Incident on ${grid}, ${dateAndTime(incident.changes[0].time_s)}`),
    remark(
      "Each state is rebuilt from the journal and assessed again, with the daemon's present grid file and ",
      "settings. So these figures and plans may differ from those that were shown at the time.",
    ),
    table(headings, steps.map(row), { class: "steps" }),
  ];
}

function figures({ replay, error }) {
  if (!replay) return ["", "", error ? "failed" : "…"];
  const { overloads, immediate, risk, converged, has_solution } = replay.risk;
  const none = has_solution === false ? "no AC solution" : "none";
  return [
    overloads.length ? percent(overloads[0].loading) : none,
    mw(Number(immediate.loss_mw.toFixed(3))),
    mw(risk.loss_mw.estimate) + (converged ? "" : ", rough"),
  ];
}

/** Return what was found in one state: its overloads, its first plan and its cautions. */
export function findings({ risk, plans }, labelOf) {
  const unlisted = risk.overloads.length - MOST_OVERLOADS;
  return [
    overloadTable({ ...risk, overloads: risk.overloads.slice(0, MOST_OVERLOADS) }),
    unlisted > 0 && remark(`${unlisted} lesser overloads are not listed.`),
    plans.length > 0 && firstPlan(plans[0], labelOf),
    cautionsOf(risk).map(({ heading, texts }) => remark(bold(`${heading}: `), shortened(texts).join("; "))),
    remark(`Worked out in the ${modelOf(risk)}.`),
  ];
}

function shortened(texts) {
  if (texts.length <= MOST_NOTES) return texts;
  return [...texts.slice(0, MOST_NOTES), `and ${texts.length - MOST_NOTES} more`];
}

function firstPlan(plan, labelOf) {
  const unlisted = plan.actions.length - MOST_ACTIONS;
  const brief = {
    ...plan,
    actions: plan.actions.slice(0, MOST_ACTIONS),
    notes: unlisted > 0 ? [`Its last ${unlisted} actions are not listed.`, ...plan.notes] : plan.notes,
    ac: { ...plan.ac, findings: [] },
  };
  return [html("h3", {}, `First plan: ${plan.summary}`), badges(plan), planDetails(brief, labelOf)];
}

/** Save the report as it is shown, with its styles and its diagram inside it. */
export function saveReport(name) {
  const report = byId("report").cloneNode(true);
  const canvas = byId("canvas");
  const image = html("img", { src: canvas.toDataURL(), alt: canvas.getAttribute("aria-label") });
  report.querySelector("canvas").replaceWith(image);
  for (const button of report.querySelectorAll("button")) button.replaceWith(button.textContent);

  const rules = [...document.styleSheets].flatMap((sheet) => [...sheet.cssRules]);
  const styles = rules.map((rule) => rule.cssText).join("\n");
  const title = html("title", {}, report.querySelector("h1").textContent);
  const head = `<meta charset="utf-8">${title.outerHTML}<style>${styles}</style>`;
  download(name, `<!doctype html><html lang="en">${head}${report.outerHTML}</html>`, "text/html");
}
