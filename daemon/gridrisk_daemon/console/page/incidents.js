// The page of past incidents: it lists those in the record, and shows the report of one part of one.
//
// Its address holds the grid, the part, and which parts are listed.

import { ask, consoleRoute, listGrids } from "./daemon.js";
import { Diagram } from "./diagram.js";
import { byId, fill, html, setText } from "./dom.js";
import { LEVELS, gravest, stateAndAdvice } from "./entries.js";
import { dateAndTime } from "./format.js";
import { Network } from "./network.js";
import { asPublished, saveReport, spanOf, timeline, workedOutAgain } from "./report.js";
import { troubleOf } from "./trouble.js";

const diagram = new Diagram(byId("canvas"));
const address = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
let { grid } = address;
let report = null;
// The entry of the state on show.
let shownState = null;

function goTo(changes) {
  const wanted = Object.entries({ ...address, grid, part: null, ...changes }).filter(([, value]) => value);
  location.hash = new URLSearchParams(wanted);
}

async function start() {
  grid ??= (await listGrids())[0].name;
  const filters = Object.entries(address).filter(([name]) => ["before", "alarms"].includes(name));
  const listed = await ask(consoleRoute(grid, `incidents?${new URLSearchParams(filters)}`));
  showChoices(listed);
  const part = address.part ?? firstChoice(listed.parts)?.number;
  if (!part) {
    setText("progress", `The record of ${grid} holds no ${address.alarms ? "alarm" : "incident"}.`);
    return;
  }
  byId("incident").value = part;
  report = await ask(consoleRoute(grid, `incidents/${encodeURIComponent(part)}`));
  setText("progress", "Choose a time to see more of what was published then.");
  for (const id of ["save", "print"]) byId(id).disabled = false;
  byId("report").hidden = false;
  show(gravest(report.entries));
}

/** Return the newest incident's last alarm, or else its last part. */
function firstChoice(parts) {
  const newest = parts.filter((part) => part.incident_s === parts[0].incident_s);
  return newest.find((part) => part.level === "alarm") ?? newest[0];
}

function showChoices({ incidents, parts, has_older }) {
  const option = ({ number, level, began_s, headline }) =>
    html("option", { value: number }, `${LEVELS[level]}, ${dateAndTime(began_s)}. ${headline}`);
  const group = (incident) => {
    const own = parts.filter((part) => part.incident_s === incident.began_s);
    return html("optgroup", { label: spanOf(incident) }, own.map(option));
  };
  fill(byId("incident"), incidents.map(group));
  byId("choices").hidden = !parts.length && !address.alarms && !address.before;
  byId("alarms").checked = Boolean(address.alarms);
  byId("older").hidden = !has_older;
  byId("newest").hidden = !address.before;
  byId("older").onclick = () => goTo({ before: parts.at(-1).number });
}

function show(entry) {
  const { state, advice } = entry ? stateAndAdvice(entry, report.entries) : {};
  fill(byId("timeline"), timeline(grid, report, entry, show));
  fill(byId("state"), asPublished(state, advice));
  if (state === shownState) return;
  shownState = state;
  byId("offer").hidden = !state;
  byId("again").hidden = true;
}

async function workOutAgain() {
  const state = shownState;
  byId("offer").hidden = byId("drawing").hidden = true;
  byId("again").hidden = false;
  fill(byId("findings"));
  setText("again-note", "Being worked out…");
  const route = consoleRoute(grid, `incidents/${report.part.number}/${state.number}/again`);
  const replay = await ask(route).catch((error) => error);
  if (state !== shownState) return;
  if (replay instanceof Error) {
    setText("again-note", `This state cannot be worked out again: ${replay.message}.`);
    byId("offer").hidden = false;
    return;
  }
  const basis = "from the journal's events, with the grid file and the settings of then";
  setText("again-note", `The state of ${dateAndTime(state.time_s)}, ${basis}.`);
  byId("drawing").hidden = false;
  diagram.load(new Network(replay.network));
  diagram.frame = replay.frame;
  diagram.goTo(troubleOf(replay.risk));
  fill(
    byId("findings"),
    workedOutAgain(replay, (element) => diagram.network.labelOf(element)),
  );
}

byId("incident").onchange = () => goTo({ part: byId("incident").value });
byId("alarms").onchange = () => goTo({ alarms: byId("alarms").checked && "only", before: null });
byId("newest").onclick = () => goTo({ before: null });
byId("work-out").onclick = workOutAgain;
byId("save").onclick = () => saveReport(`incident-${grid}-${report.part.number}.html`);
window.onhashchange = () => location.reload();
byId("print").onclick = () => window.print();
start().catch((error) => {
  const remedy = error.status === 401 ? " Open this page from the console's link." : "";
  setText("progress", `The record cannot be read: ${error.message}.${remedy}`);
});
