// The page of past incidents: it lists those in the journal, and replays the chosen one step by step.

import { ask, consoleRoute, listGrids } from "./daemon.js";
import { Diagram } from "./diagram.js";
import { byId, fill, html, remark, setText } from "./dom.js";
import { counted, dateAndTime } from "./format.js";
import { Network } from "./network.js";
import { findings, saveReport, stepsOf, switchingText, timeline } from "./report.js";
import { troubleOf } from "./trouble.js";

const diagram = new Diagram(byId("canvas"));
let grid = new URLSearchParams(location.hash.slice(1)).get("grid");
// The incident on show, its steps, and the step that the reader has chosen, if any.
let current = null;

async function start() {
  grid ??= (await listGrids())[0].name;
  let answer;
  do {
    answer = await ask(consoleRoute(grid, "incidents"));
    setText("progress", `Reading the journal: ${counted(answer.incidents.length, "incident")} so far…`);
  } while (!answer.complete);

  const { incidents } = answer;
  if (!incidents.length) {
    setText("progress", `The journal of ${grid} holds no outage or restoration.`);
    return;
  }
  fill(byId("incident"), incidents.map(option));
  byId("choices").hidden = false;
  byId("incident").onchange = () => replay(incidents[byId("incident").selectedIndex]);
  await replay(incidents[0]);
}

function option({ changes }) {
  const [first] = changes;
  return html(
    "option",
    {},
    `${dateAndTime(first.time_s)}, ${counted(changes.length, "change")}. ${switchingText(first)}`,
  );
}

/** Assess each step in turn, until all are done or another incident is chosen. */
async function replay(incident) {
  const steps = stepsOf(incident);
  const own = { incident, steps, chosen: null };
  current = own;
  for (const [n, step] of steps.entries()) {
    setText("progress", `Assessing state ${n + 1} of ${steps.length}…`);
    show();
    try {
      step.replay = await ask(consoleRoute(grid, `states/${step.state_version}`));
    } catch (error) {
      step.error = error.message;
    }
    if (current !== own) return;
  }
  setText("progress", "Choose a time to see the grid as it was then.");
  show();
}

/** Return the step with the most load lost and at risk. The report shows it until another is chosen. */
function worstStep(steps) {
  const harmMw = ({ replay: { risk } }) => risk.immediate.loss_mw + risk.risk.loss_mw.estimate;
  return steps.filter((step) => step.replay).sort((a, b) => harmMw(b) - harmMw(a))[0];
}

function choose(step) {
  current.chosen = step;
  show();
}

function show() {
  const { incident, steps, chosen } = current;
  const step = chosen ?? worstStep(steps);
  const isComplete = steps.every((each) => each.replay || each.error);
  byId("save").disabled = !isComplete;
  byId("print").disabled = !isComplete;
  byId("report").hidden = false;
  fill(byId("timeline"), timeline(grid, incident, steps, step, choose));
  byId("state").hidden = !step;
  if (step) showStep(step);
}

function showStep({ name, what, replay, error }) {
  setText("state-title", `${name}. ${what}`);
  diagram.load(replay ? new Network(replay.network) : null);
  if (!replay) {
    fill(byId("findings"), remark(error ? `This state cannot be shown: ${error}.` : "Being worked out."));
    return;
  }
  diagram.frame = replay.frame;
  diagram.goTo(troubleOf(replay.risk));
  fill(
    byId("findings"),
    findings(replay, (element) => diagram.network.labelOf(element)),
  );
}

byId("save").onclick = () => saveReport(`incident-${grid}-${current.steps[1].state_version}.html`);
window.onhashchange = () => location.reload();
byId("print").onclick = () => window.print();
start().catch((error) => {
  const remedy = error.status === 401 ? " Open this page from the console's link." : "";
  setText("progress", `The journal cannot be read: ${error.message}.${remedy}`);
});
