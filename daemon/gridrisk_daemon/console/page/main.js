// The live page. Publications come from the connection, and each panel is drawn again from the whole state.

import { Acknowledgement } from "./acknowledgement.js";
import { markOf } from "./actions.js";
import { cascadeKey, cascadeList } from "./cascades.js";
import { cautionLines } from "./cautions.js";
import { showConvergence, showExceedance, showHistory } from "./charts.js";
import { Connection } from "./connection.js";
import { apiRoute, ask } from "./daemon.js";
import { setUpDiagramTools, showDiagramText } from "./diagram-tools.js";
import { Diagram } from "./diagram.js";
import { byId, fill, html, onKeys, rescueFocus, setText } from "./dom.js";
import { named } from "./format.js";
import { showHeader } from "./header.js";
import { hoursAhead } from "./hours-ahead.js";
import { AT_A_TIME, leadsWithOutages, outageList, outagePanel, outageScene } from "./next-outages.js";
import { overloadTable, voltageTable } from "./overloads.js";
import { firstAdvice, planKey, planList, plansOf } from "./plans.js";
import { verbOfOutage } from "./readings.js";
import { Scenes } from "./scenes.js";
import { SubstationPanel } from "./substation.js";
import { showSuggestion } from "./suggestion.js";
import { setUpTabs } from "./tabs.js";
import { isUnderWay, takenUpCard, whatToDo } from "./taken-up.js";
import { whatIfPanel } from "./what-if.js";

const TICK_MS = 500;

const connection = new Connection({ onConnect, onChange });
const acknowledgement = new Acknowledgement(connection);
const diagram = new Diagram(byId("canvas"), onDraw);
const substation = new SubstationPanel(substationContext, tryOutage);
const search = setUpDiagramTools(diagram, tryOutage, openSubstation);
const scenes = new Scenes(diagram, showPanels);
const showTab = setUpTabs(byId("tabs"), showPanels);
// The question that is open: a listed `contingency`, or a target and its answer or error once that has come.
let whatIf = null;
// The key of the plan from whose action a substation was opened.
let linkedPlan = null;
// The control with which the scene on show was opened.
let sceneOpener = null;
let searchedNetwork = null;
let outagesShown = AT_A_TIME;
let wasLeadingWithOutages = false;

// What the operator can do.

const planTitle = (number) => `PLAN ${number}, not live`;

function tryPlan(plan, number) {
  const key = planKey(plan);
  if (key === scenes.current?.key) {
    returnToLive();
    return;
  }
  whatIf = null;
  const request = { plan: { actions: plan.actions }, switches: plan.actions.flatMap((each) => each.switches ?? []) };
  scenes.open({ key, title: planTitle(number), request, marks: plan.actions.map(markOf) });
}

async function tryOutage(target) {
  const question = { target };
  const request = { outages: [target.element] };
  whatIf = question;
  scenes.open({ key: "what-if", title: `WHAT-IF, not live: ${named(target)} ${verbOfOutage(target)}`, request });
  const scene = scenes.current;
  if (!substation.isOpen) byId("what-if-title").focus();
  try {
    question.answer = await ask(apiRoute(connection.state.grid, "what-if"), request);
    if (scene === scenes.current) scenes.setAnswer(question.answer);
  } catch (error) {
    question.error = error.message;
  }
  showPanels();
}

function showOutage(contingency, withPlan = false) {
  const wasOpen = Boolean(whatIf);
  whatIf = { contingency };
  scenes.open(outageScene(contingency, withPlan));
  if (!wasOpen) byId("what-if-title").focus();
}

function showMore() {
  outagesShown += AT_A_TIME;
  showPanels();
}

function playCascade(path, outages) {
  const title = outages.length ? "WHAT-IF CASCADE, not live" : "POSSIBLE CASCADE, not live";
  const request = { outages, events: path.events, until_min: path.until_min };
  scenes.open({ key: cascadeKey(path, outages), title, request });
}

/** Open the substation that an element is in. A line's is the one at its first end. */
function openSubstation({ element }) {
  const { network } = diagram;
  linkedPlan = null;
  substation.open(network.substation(network.busesOf([element])[0]), element);
}

/** Return the buttons that open each substation at which an action of a plan switches. */
function substationLinks(plan, action) {
  const { network } = diagram;
  if (!network || !["split", "open", "close"].includes(action.kind)) return [];
  const switches = (action.switches ?? []).map((each) => each.element);
  const rows = network.busesOf(switches);
  if (!rows.length && (action.kind === "split" || switches.length)) rows.push(...network.busesOf([action.element]));
  return [...new Set(rows)].map((row) => {
    const target = network.substation(row);
    const onclick = () => {
      if (scenes.current && scenes.current.key !== planKey(plan)) returnToLive();
      linkedPlan = planKey(plan);
      substation.open(target);
    };
    const key = `${planKey(plan)} ${action.element} ${target.element}`;
    return html("button", { class: "link", "data-key": key, onclick }, `Show in ${target.label}`);
  });
}

function returnToLive() {
  diagram.selected = null;
  scenes.close();
}

function goBack() {
  if (substation.isOpen) substation.close();
  else if (search.isOpen()) search.clear();
  else returnToLive();
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  diagram.draw();
}

function toggleTheme() {
  const theme = document.documentElement.dataset.theme === "dark" ? "light" : "dark";
  localStorage.setItem("theme", theme);
  setTheme(theme);
}

// What the daemon says.

function onConnect() {
  const { grid } = connection.state;
  search.clear();
  scenes.reset(grid);
  byId("incidents").href = `console/incidents.html#${new URLSearchParams({ grid })}`;
  showAll();
}

function onChange(kind) {
  const { risk, advice } = connection.state;
  if (kind === "risk") scenes.follow(risk);
  if (kind === "advice" && scenes.current?.isPlan && !whatIf) followShownPlan(advice);
  showAll();
}

/** Keep the number of the plan on the diagram as it is in the list, and close one that is taken back. */
function followShownPlan(advice) {
  const index = plansOf(advice).findIndex((plan) => planKey(plan) === scenes.current.key);
  if (index < 0) scenes.close();
  else scenes.retitle(planTitle(index + 1));
}

// Drawing.

function onDraw() {
  showDiagramText(diagram);
  if (diagram.network !== searchedNetwork) search.showMatches();
  searchedNetwork = diagram.network;
  substation.show();
}

/** Return what a single-line diagram shows. It marks the plan that is tried, or linked from, or first. */
function substationContext() {
  const { grid, advice } = connection.state;
  const plans = advice?.stale ? [] : plansOf(advice);
  const key = scenes.current?.key ?? linkedPlan;
  const index = key ? plans.findIndex((plan) => planKey(plan) === key) : 0;
  const plan = plans[index] ? { number: index + 1, actions: plans[index].actions } : null;
  return { grid, network: diagram.network, frame: diagram.frame, isLive: !scenes.current?.frames.length, plan };
}

/** Show all that changes with time alone. */
function showClock() {
  showHeader(connection.state, connection.now());
  acknowledgement.show();
  fill(byId("ahead"), hoursAhead(connection.state.ahead, connection.now()));
  showHistory(byId("history"), connection.state, connection.now());
}

function showPanels() {
  const { state } = connection;
  const { risk } = state;
  if (scenes.current) sceneOpener ??= document.activeElement;
  else whatIf = null;
  const labelOf = (name) => diagram.network?.labelOf(name) ?? name;
  const controls = { shownKey: scenes.current?.key, tryPlan, playCascade, returnToLive, labelOf, substationLinks, showOutage, showMore };
  const count = (all) => (all?.length ? ` (${all.length})` : "");
  const voltages = risk?.voltages.length ? ` and voltages${count(risk.voltages)}` : "";

  fill(byId("cautions"), risk && cautionLines(risk));
  fill(byId("first-advice"), whatToDo(state, labelOf, firstAdvice(state, controls)));
  setText("overloads-title", `Overloads${count(risk?.overloads)}${voltages}`);
  fill(byId("overloads"), risk && [overloadTable(risk, tryOutage), voltageTable(risk)]);
  showNextOutages(controls);
  fill(byId("plans"), takenUpCard(state, labelOf), planList(state, controls));
  fill(byId("cascades"), cascadeList(risk, [], controls));
  showSuggestion(state);
  byId("what-if").hidden = !whatIf;
  byId("advice").hidden = Boolean(whatIf);
  const listed = whatIf?.contingency;
  fill(byId("what-if"), listed ? outagePanel(listed, state, controls) : whatIf && whatIfPanel(whatIf, risk, controls));
  substation.show();
  if (sceneOpener && !scenes.current) {
    rescueFocus(sceneOpener, byId("search"), byId("substation-title"));
    sceneOpener = null;
  }
}

/** The tabs follow the grid only when trouble comes or goes, so that the operator's own choice stays. */
function showNextOutages(controls) {
  const { state } = connection;
  const leads = leadsWithOutages(state) && !isUnderWay(state);
  const isSettled = !state.risk?.stale && !state.advice?.stale;
  if (leads !== wasLeadingWithOutages && (isSettled || !leads)) {
    showTab(byId(leads ? "outages-tab" : "plans-tab"));
    wasLeadingWithOutages = leads;
  }
  if (!state.security && !byId("outages").hidden) showTab(byId("plans-tab"));
  byId("outages-tab").hidden = !state.security;
  fill(byId("outages"), state.security && outageList(state, outagesShown, controls));
}

function showAll() {
  showPanels();
  showClock();
  showConvergence(byId("convergence"), connection.state.risk);
  showExceedance(byId("exceedance"), connection.state.risk);
}

byId("theme").onclick = toggleTheme;
byId("live").onclick = returnToLive;
onKeys(window, { Escape: goBack });
window.onresize = showAll;
setTheme(
  localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light"),
);
setInterval(showClock, TICK_MS);
connection.start();
