// The coming hours as one strip, and when the level is due to rise.

import { bold, html } from "./dom.js";
import { counted, duration, mw } from "./format.js";

/** @typedef {"normal" | "warning" | "alarm"} Level */
/** @typedef {{ time: string, length_min: number, level: Level, level_reasons: string[], risk_mw: number }} Step */

/**
 * @typedef {object} Ahead
 * @property {Step[]} steps
 * @property {{ requested: { start: string }, verdict: string, summary: string }[]} planned
 * @property {string | null} rises_at
 * @property {number} steps_to_come
 * @property {boolean} stale
 * @property {string[]} reasons
 * @property {string[]} warnings
 */

const SIGNS = { normal: "●", warning: "▲", alarm: "◆" };

const startS = (/** @type {Step} */ { time }) => Date.parse(time) / 1000;
const endS = (/** @type {Step} */ step) => startS(step) + 60 * step.length_min;

/** Return a Unix time as the browser's clock shows it, with the day if that is not today. */
function clock(/** @type {number} */ seconds, /** @type {number} */ now) {
  const moment = new Date(1000 * seconds);
  const isToday = moment.toDateString() === new Date(1000 * now).toDateString();
  const weekday = isToday ? undefined : "short";
  return moment.toLocaleString("en-GB", { weekday, hour: "2-digit", minute: "2-digit" });
}

/**
 * Return the steps in runs of one level. A run ends at a gap too.
 *
 * @param {Step[]} steps
 */
function runsOf(steps) {
  /** @type {{ first: Step, from: number, to: number, riskMw: number }[]} */
  const runs = [];
  for (const step of steps) {
    const last = runs.at(-1);
    if (last && last.first.level === step.level && startS(step) <= last.to + 1) {
      last.to = endS(step);
      last.riskMw = Math.max(last.riskMw, step.risk_mw);
    } else {
      runs.push({ first: step, from: startS(step), to: endS(step), riskMw: step.risk_mw });
    }
  }
  return runs;
}

/**
 * @param {Ahead} ahead
 * @param {number} now
 */
function headline({ steps, rises_at, steps_to_come, stale, planned }, now) {
  const rise = steps.find((step) => step.time === rises_at);
  const last = steps.at(-1);
  const blocked = planned.filter((outage) => outage.verdict === "no").length;
  const untilLast = last ? `No rise until ${clock(endS(last), now)}` : "Not known";
  return [
    stale && bold("STALE. "),
    rise
      ? bold(
          `${rise.level.toUpperCase()} due at ${clock(startS(rise), now)}, in ${duration(startS(rise) - now)}`,
        )
      : untilLast,
    blocked > 0 && `; ${counted(blocked, "planned outage")} not possible`,
    steps_to_come > 0 && `; ${counted(steps_to_come, "step")} to come`,
  ];
}

/**
 * Return the strip, which opens to the reasons for each level and the verdicts, or null without a schedule.
 *
 * @param {Ahead | null} ahead
 * @param {number} now
 */
export function hoursAhead(ahead, now) {
  if (!ahead) return null;
  const { steps, planned, reasons, warnings, steps_to_come } = ahead;
  if (!(steps.length || steps_to_come || reasons.length || warnings.length)) return null;
  const runs = runsOf(steps).filter((run) => run.to > now);
  const spanS = (runs.at(-1)?.to ?? now) - now;
  const x = (/** @type {number} */ seconds) => (100 * Math.max(seconds - now, 0)) / spanS;
  const bars = runs.map(({ first, from, to }) => {
    const bar = html(
      "span",
      { class: first.level },
      `${SIGNS[first.level]} ${from <= now ? "now" : clock(from, now)}`,
    );
    bar.style.left = `${x(from).toFixed(1)}%`;
    bar.style.width = `${(x(to) - x(from)).toFixed(1)}%`;
    return bar;
  });
  const lines = [
    ...reasons.map((reason) => [bold("Stale: "), reason]),
    ...runs.map(({ first, from, to, riskMw }) => [
      bold(`${clock(from, now)} to ${clock(to, now)}, ${first.level}: `),
      `risk up to ${mw(riskMw)}. ${first.level_reasons[0] ?? ""}`,
    ]),
    ...planned.map(({ requested, summary }) => [
      bold(`Planned, in UTC${requested.start.slice(19)}: `),
      summary,
    ]),
    ...warnings.map((warning) => [bold("Note: "), warning]),
  ];
  return html(
    "details",
    { "data-key": "hours ahead", class: ahead.stale ? "stale" : "" },
    html(
      "summary",
      {},
      html("span", { class: "soft" }, "Hours ahead"),
      html("span", { id: "due" }, headline(ahead, now)),
      html("span", { class: "strip", "aria-hidden": "true" }, bars),
    ),
    html(
      "ul",
      { class: "notes", tabindex: 0 },
      lines.map((line) => html("li", {}, line)),
    ),
  );
}
