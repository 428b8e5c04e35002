// Keeps the page connected to one grid, and hands each publication to the panels.

import { showAdvice } from "./advice.js";
import { showWhatIf, timelines } from "./cascades.js";
import { showConvergence, showExceedance, showHistory } from "./charts.js";
import { Refusal, ask, grids, listen, pause } from "./daemon.js";
import { $, fill, html, onKeys, say } from "./dom.js";
import { showCautions, showHeader } from "./header.js";
import { Stage } from "./stage.js";

const MOST_KEPT = 7200;
const fresh = (grid) => ({ grid, fault: "connecting", points: [], marks: [] });
let state = fresh(null);
let connection = new AbortController();
// Ages are by the daemon's clock, whatever this machine's says.
let clockOffset = 0;
const now = () => performance.now() / 1000 + clockOffset;
const stage = new Stage(showCascades);

function showCascades() {
  const play = (path, outages) => stage.play(path, outages, outages.length ? "WHAT-IF CASCADE, not live" : "POSSIBLE CASCADE, not live");
  fill($("cascades-body"), timelines(state.risk, [], stage.scene?.key, play));
  showWhatIf(state, stage.scene?.key, play, returnToLive);
}

function showRisk() {
  showCautions(state);
  showCascades();
  showConvergence($("convergence"), state.risk);
  showExceedance($("exceedance"), state.risk);
}

function tick() {
  showHeader(state, now());
  showHistory($("history"), state, now());
}

const showAll = () => [tick, showRisk, () => showAdvice(state)].forEach((show) => show());

function returnToLive() {
  state.whatIf = null;
  stage.close();
}

async function askWhatIf() {
  const whatIf = (state.whatIf = { target: stage.diagram.selected });
  const outages = [whatIf.target.element];
  stage.play({ events: [], until_min: 0 }, outages, `WHAT-IF, not live: ${whatIf.target.label} has tripped`);
  try {
    whatIf.answer = await ask(`v1/grids/${encodeURIComponent(state.grid)}/what-if`, { outages });
  } catch (error) {
    whatIf.error = error.message;
  }
  showCascades();
}

function take({ type, time, data }) {
  const kind = type.replace("gridrisk.", "");
  if (kind === "rejected") return;
  const before = state[kind];
  // The first events of a stream are old ones, so the clock only ever moves on.
  clockOffset = Math.max(clockOffset, Date.parse(time) / 1000 - performance.now() / 1000);
  Object.assign(state, { [kind]: data, fault: null });
  if (kind === "advice") showAdvice(state);
  if (kind === "risk") {
    // One that was stale when we first saw it gets no grace.
    state.staleSince = !data.stale ? null : (state.staleSince ?? (before ? now() : -Infinity));
    state.isHistoryOld = true;
    stage.refresh(data);
    showRisk();
  }
  showHeader(state, now());
}

async function followHistory() {
  for (; ; await pause(500)) {
    const own = state;
    if (!own.isHistoryOld) continue;
    own.isHistoryOld = false;
    const since = own.points.at(-1)?.time_s ?? 0;
    const more = await ask(`console/${encodeURIComponent(own.grid)}/history?since=${since}`).catch(() => null);
    if (!more) continue;
    for (const name of ["points", "marks"]) {
      const from = more[name][0]?.time_s ?? Infinity;
      own[name] = [...own[name].filter((each) => each.time_s < from), ...more[name]].slice(-MOST_KEPT);
    }
    own.horizon_min = more.horizon_min;
  }
}

async function listGrids() {
  const all = await grids();
  const wanted = new URLSearchParams(location.hash.slice(1)).get("grid");
  const grid = (all.find((each) => each.name === wanted) ?? all[0]).name;
  const remark = ({ status, level }) => (["warning", "alarm"].includes(level) ? level : status === "ready" ? "" : status).toUpperCase();
  const texts = all.map((each) => (each.name !== grid && remark(each) ? `${each.name}: ${remark(each)}` : each.name));
  if ($("grids").textContent !== texts.join("")) fill($("grids"), all.map(({ name }, n) => html("option", { value: name }, texts[n])));
  $("grids").value = grid;
  return grid;
}

async function stayConnected() {
  for (;;) {
    let fault = "the daemon does not answer";
    const token = sessionStorage.getItem("token");
    try {
      const grid = await listGrids();
      if (grid !== state.grid) state = fresh(grid);
      // A daemon that has restarted may have another network.
      stage.open(grid);
      showAll();
      await listen(grid, (connection = new AbortController()), take);
    } catch (error) {
      if (error instanceof Refusal) fault = error.message;
      if (error.status === 401 || (error.status === 403 && token)) {
        if (token !== sessionStorage.getItem("token")) continue;
        say("login-cause", token ? "That token was refused." : "");
        if (!$("login").open) $("login").showModal();
      }
    }
    if (!state.fault) state.points.push(...state.points.slice(-1).map((last) => ({ ...last, time_s: now(), stale: true })));
    Object.assign(state, { fault, staleSince: -Infinity });
    tick();
    await pause(connection.signal.reason === "another grid" ? 0 : 1000);
    connection = new AbortController();
  }
}

function setTheme(theme) {
  document.documentElement.dataset.theme = theme;
  stage.diagram.draw();
}

function signIn() {
  sessionStorage.setItem("token", $("token").value.replace(/[^!-~]/g, ""));
  $("token").value = "";
  $("login").close();
}

$("theme").onclick = () => {
  localStorage.setItem("theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
  setTheme(localStorage.getItem("theme"));
};
$("grids").onchange = () => (location.hash = new URLSearchParams({ grid: $("grids").value }));
onKeys($("token"), { Enter: signIn });
[$("sign-in").onclick, $("ask").onclick, $("live").onclick] = [signIn, askWhatIf, returnToLive];
onhashchange = () => connection.abort("another grid");
onKeys(window, { Escape: returnToLive });
onresize = showAll;

setTheme(localStorage.getItem("theme") ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light"));
setInterval(tick, 500);
setInterval(() => state.fault || listGrids().catch(() => {}), 5000);
followHistory();
stayConnected();
