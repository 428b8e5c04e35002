// The answer to "what if it trips?".

import { cascadeList } from "./cascades.js";
import { bold, flag, html, remark } from "./dom.js";
import { counted, interval, mw, named, percent } from "./format.js";
import { overloadTable, voltageTable } from "./overloads.js";
import { verbOfOutage } from "./readings.js";

function relayTrips({ assumed_trips, assumed_loss_mw }) {
  const trips = assumed_trips.filter((trip) => !trip.scheme).map((trip) => `${named(trip)} at ${percent(trip.loading)}`);
  return `${trips.join(", ")}${assumed_loss_mw ? `, cutting off ${mw(assumed_loss_mw)}` : ""}.`;
}

function levelFlag({ level, level_reasons: [gravest, ...others] }) {
  const summary = html("summary", {}, counted(others.length, "further reason"));
  const items = others.map((text) => html("li", {}, text));
  return html(
    "div",
    { class: "flag" },
    bold(`${level.toUpperCase()}: `),
    gravest,
    others.length > 0 && html("details", {}, summary, html("ul", { class: "notes" }, items)),
  );
}

/** Return the panel for a question about `target`, which has an `answer`, an `error` or neither yet. */
export function whatIfPanel({ target, answer, error }, liveRisk, controls) {
  const closeButton = html("button", { "data-key": "close", onclick: controls.returnToLive }, "Close");
  const heading = html(
    "div",
    { class: "row" },
    html("h2", { id: "what-if-title", tabindex: -1 }, `WHAT-IF, not live: ${named(target)} ${verbOfOutage(target)}`),
    closeButton,
  );
  if (!answer) return [heading, remark(error ? `No answer: ${error}` : "Being worked out.")];

  const { estimate, ci95 } = answer.risk.loss_mw;
  const isOld = answer.stale || liveRisk?.trace.state_version > answer.state_version;
  return [
    heading,
    html(
      "p",
      { id: "answer" },
      bold(`${mw(answer.immediate.loss_mw)} lost at once`),
      ", and then a ",
      bold(`risk of ${mw(estimate)}`),
      ` (${interval(ci95)}${answer.converged ? "" : ", ROUGH"}).`,
    ),
    answer.assumed_trips.some((trip) => !trip.scheme) && flag(bold("Relays open "), relayTrips(answer)),
    isOld && flag("The live state has moved on since this was asked."),
    answer.level !== "normal" && levelFlag(answer),
    overloadTable(answer),
    voltageTable(answer),
    cascadeList(answer, [target.element], controls),
  ];
}
