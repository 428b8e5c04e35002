// Reasons not to take a result at face value.

import { bold, html } from "./dom.js";
import { capitalised, mw, named, percent } from "./format.js";

const FROM_FILE = "No event has come, so this is the state in the grid's file";
const PLAIN_DC = "this result is in plain DC";
// A settings key such as time.interval_min, or a flag such as --dispatch.
const SETTING = /\b[a-z]+\.[a-z]+_[a-z_]+\b|(^|\s)--[a-z]/;

const withoutFullStop = (sentence) => sentence.replace(/\.$/, "");

/** Return a warning without its closing advice on a setting, which only the daemon's keeper can follow. */
function forOperator(warning) {
  const [first, ...rest] = warning.split(/(?<=[.:]) /);
  const clauses = [first, ...rest.filter((clause) => !SETTING.test(clause))];
  const text = clauses.join(" ").replace(/[.:]$/, "");
  // A warning may begin with an element's name, such as branch:66.
  return /^[a-z]+:\S/.test(text) ? text : capitalised(text);
}

/** Return a result's cautions, the gravest first. Each has a heading and one or more sentences. */
export function cautionsOf(risk) {
  const isPlainDc = (warning) => warning.includes(PLAIN_DC);
  const findings = (risk.ac?.findings ?? []).filter((finding) => finding.of === "present");
  const trips = risk.assumed_trips.filter((trip) => !trip.scheme).map((trip) => `${named(trip)} at ${percent(trip.loading)}`);
  const cutOff = risk.assumed_loss_mw ? `, cutting off ${mw(risk.assumed_loss_mw)}` : "";
  const assumptions = risk.level === "normal" ? [] : (risk.risk_parts?.assumptions ?? []);
  const cautions = [
    { heading: "NO FEED", texts: risk.state_version === 0 ? [FROM_FILE] : [] },
    { heading: "Why", texts: risk.level_reasons.map(withoutFullStop) },
    { heading: `Assumed relay trips${cutOff}`, texts: trips },
    { heading: "PLAIN DC", texts: risk.warnings.filter(isPlainDc).map(forOperator) },
    { heading: "DEGRADED", texts: risk.degraded && !risk.stale ? risk.reasons : [] },
    { heading: "In AC", texts: findings.map((finding) => finding.text) },
    {
      heading: "Note",
      texts: [
        ...assumptions.map((text) => withoutFullStop(text).replace(/ \([a-z_.]+\)$/, "")),
        ...risk.warnings.filter((warning) => !isPlainDc(warning)).map(forOperator),
      ],
    },
  ];
  return cautions.filter((caution) => caution.texts.length);
}

/** Return one line for each caution, which opens to show all of it. */
export function cautionLines(risk) {
  return cautionsOf(risk).map(({ heading, texts }) => {
    const count = texts.length > 1 ? ` (${texts.length})` : "";
    const summary = html("summary", {}, bold(`${heading}${count}: `), html("span", {}, texts.join("; ")));
    const items = texts.map((text) => html("li", {}, text));
    return html("details", { "data-key": heading }, summary, html("ul", {}, items));
  });
}
