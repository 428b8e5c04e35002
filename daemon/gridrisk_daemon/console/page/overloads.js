// The overloaded branches, the worst first.

import { bold, html, remark, table } from "./dom.js";
import { counted, mw, named, percent } from "./format.js";

const MOST_VOLTAGES = 20;

export const acceptedLast = (violations) => violations.toSorted((a, b) => a.accepted - b.accepted);

/** Return a table of overloads. With `tryOutage`, each row has a button that asks what its trip would do. */
export function overloadTable({ overloads, has_solution }, tryOutage) {
  if (!overloads.length)
    return remark(has_solution === false ? "Not known: there is no AC solution." : "No branch is above its limit.");
  const headings = ["Branch", "Loading", "Flow", "Time left"];
  if (tryOutage) headings.push("What if");
  const rows = acceptedLast(overloads).map((overload) => {
    const loading = percent(overload.loading);
    const cells = [named(overload), overload.accepted ? loading : bold(loading), mw(Math.abs(overload.flow_mw))];
    cells.push(timeLeft(overload));
    if (tryOutage) cells.push(overload.element.startsWith("interface:") ? "" : tripButton(overload, tryOutage));
    return cells;
  });
  return table(headings, rows, { class: "overloads" });
}

function timeLeft({ accepted, allowed_min, limits_from }) {
  if (accepted) return "accepted";
  if (allowed_min === null) return "";
  if (!allowed_min) return "none";
  const minutes = `${Number(allowed_min.toPrecision(4))} min`;
  return limits_from === "stated" ? minutes : html("span", { title: "The grid states no duration: this is a setting." }, `~${minutes}`);
}

export function voltageTable({ voltages, overloads }) {
  if (!voltages.length) return null;
  const perUnit = (value) => `${value.toFixed(3)} p.u.`;
  const rows = acceptedLast(voltages)
    .slice(0, MOST_VOLTAGES)
    .map((each) => [
      named(each),
      each.accepted ? perUnit(each.voltage_pu) : bold(perUnit(each.voltage_pu)),
      each.accepted ? "accepted" : perUnit(each.limit_pu),
    ]);
  const unlisted = voltages.length - rows.length;
  const list = [
    table(["Bus", "Voltage", "Limit"], rows, { class: "voltages" }),
    unlisted > 0 && remark(`${unlisted} lesser or accepted voltage violations are not listed.`),
  ];
  if (!overloads.length) return list;
  const [worst] = acceptedLast(voltages);
  const summary = html(
    "summary",
    {},
    `${counted(voltages.length, "voltage")}: `,
    bold(perUnit(worst.voltage_pu)),
    ` at ${named(worst)}`,
  );
  return html("details", { "data-key": "voltages" }, summary, list);
}

function tripButton(overload, tryOutage) {
  const attributes = {
    "data-key": `trip ${overload.element}`,
    "aria-label": `What if it trips? ${named(overload)}`,
    onclick: () => tryOutage(overload),
  };
  return html("button", attributes, "it trips?");
}
