// The answer to "what if it trips?".

import { cascadeList } from "./cascades.js";
import { bold, flag, html, remark } from "./dom.js";
import { interval, mw, named } from "./format.js";
import { overloadTable, voltageTable } from "./overloads.js";

/** Return the panel for a question about `target`, which has an `answer`, an `error` or neither yet. */
export function whatIfPanel({ target, answer, error }, liveRisk, controls) {
  const closeButton = html("button", { "data-key": "close", onclick: controls.returnToLive }, "Close");
  const heading = html(
    "div",
    { class: "row" },
    html("h2", {}, `WHAT-IF, not live: ${named(target)} trips`),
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
    isOld && flag("The live state has moved on since this was asked."),
    answer.level !== "normal" && flag(bold(`${answer.level.toUpperCase()}: `), answer.level_reasons.join(" ")),
    overloadTable(answer),
    voltageTable(answer),
    cascadeList(answer, [target.element], controls),
  ];
}
