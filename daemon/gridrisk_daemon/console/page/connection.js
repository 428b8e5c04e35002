// Keeps the page connected to one grid, and holds all that the daemon has said about it.
//
// Three loops run side by side: the stream of publications, the history of the risk, and the list of grids.

import { Refusal, ask, consoleRoute, listGrids, listen, pause } from "./daemon.js";
import { byId, fill, html } from "./dom.js";
import { askForToken } from "./login.js";

const MOST_HISTORY_KEPT = 7200;
const HISTORY_EVERY_MS = 500;
const GRIDS_EVERY_MS = 5000;
const RETRY_MS = 1000;
const ANOTHER_GRID = "another grid";

function emptyState(grid) {
  return {
    grid,
    fault: "connecting", // why there is no connection, or null
    isUnknownGrid: false,
    risk: null,
    advice: null,
    security: null,
    ahead: null,
    status: null,
    staleSince: null,
    points: [],
    marks: [],
    horizonMin: null,
    isHistoryOld: false,
  };
}

export class Connection {
  state = emptyState(null);
  #stream = new AbortController();
  #clockOffset = 0;
  #heardAt = 0;
  #onConnect;
  #onChange;

  /** `onConnect` is called for each new connection, and `onChange` with the kind of thing that changed. */
  constructor({ onConnect, onChange }) {
    this.#onConnect = onConnect;
    this.#onChange = onChange;
  }

  start() {
    byId("grids").onchange = () => (location.hash = new URLSearchParams({ grid: byId("grids").value }));
    window.onhashchange = () => this.#stream.abort(ANOTHER_GRID);
    setInterval(() => this.state.fault || showGrids().catch(() => {}), GRIDS_EVERY_MS);
    this.#followHistory();
    this.#stayConnected();
  }

  /** Return the Unix time by the daemon's clock, whatever this machine's says. */
  now() {
    return performance.now() / 1000 + this.#clockOffset;
  }

  async #stayConnected() {
    for (;;) {
      this.#stream = new AbortController();
      const token = sessionStorage.getItem("token");
      let fault = "the daemon does not answer";
      try {
        const { grid, isServed } = await showGrids();
        if (grid !== this.state.grid) this.state = emptyState(grid);
        this.state.isUnknownGrid = !isServed;
        this.#onConnect();
        if (!isServed) throw new Refusal(404, `this daemon serves no grid named "${grid}". Choose one below`);
        await listen(grid, this.#stream, (publication) => this.#take(publication));
      } catch (error) {
        if (error instanceof Refusal) fault = error.message;
        else this.state.isUnknownGrid = false;
        askForToken(error, token);
      }
      this.#markLost(fault);
      await pause(this.#stream.signal.reason === ANOTHER_GRID ? 0 : RETRY_MS);
    }
  }

  #markLost(fault) {
    const { state } = this;
    const lastPoint = state.points.at(-1);
    if (!state.fault && lastPoint) state.points.push({ ...lastPoint, time_s: Math.max(this.#heardAt, lastPoint.time_s), stale: true });
    state.fault = fault;
    state.staleSince = -Infinity;
    this.#onChange("status");
  }

  #take({ type, time, data }) {
    const { state } = this;
    const kind = type.replace("gridrisk.", "");
    if (kind === "rejected") return;
    // The first events of a stream are old ones, so the clock only ever moves on.
    this.#clockOffset = Math.max(this.#clockOffset, Date.parse(time) / 1000 - performance.now() / 1000);
    this.#heardAt = this.now();
    if (kind === "risk") {
      // A risk that is stale when it is first seen gets no grace.
      const since = state.staleSince ?? (state.risk ? this.now() : -Infinity);
      state.staleSince = data.stale ? since : null;
      state.isHistoryOld = true;
    }
    // A daemon that has restarted may have no advice to replace the old with.
    if (state.fault) state.advice = state.security = state.ahead = null;
    state[kind] = data;
    state.fault = null;
    this.#onChange(kind);
  }

  async #followHistory() {
    for (;;) {
      await pause(HISTORY_EVERY_MS);
      const { state } = this;
      if (!state.isHistoryOld) continue;
      state.isHistoryOld = false;
      const since = state.points.at(-1)?.time_s ?? 0;
      const newer = await ask(consoleRoute(state.grid, `history?since=${since}`)).catch(() => null);
      if (!newer) continue;
      state.points = joined(state.points, newer.points);
      state.marks = joined(state.marks, newer.marks);
      state.horizonMin = newer.horizon_min;
    }
  }
}

/** Return two lists in time as one. Where they overlap, the newer list holds. */
function joined(older, newer) {
  const from = newer[0]?.time_s ?? Infinity;
  return [...older.filter((each) => each.time_s < from), ...newer].slice(-MOST_HISTORY_KEPT);
}

/** Fill the menu of grids, where each of the others shows its trouble, and return the chosen one. */
async function showGrids() {
  const grids = await listGrids();
  const wanted = new URLSearchParams(location.hash.slice(1)).get("grid");
  const chosen = wanted ? grids.find((each) => each.name === wanted) : grids[0];
  const option = (grid) => {
    const trouble = grid === chosen ? "" : troubleOf(grid);
    return html("option", { value: grid.name }, grid.name, trouble && `: ${trouble.toUpperCase()}`);
  };
  fill(byId("grids"), grids.map(option));
  byId("grids").value = chosen?.name ?? "";
  return { grid: chosen?.name ?? wanted, isServed: Boolean(chosen) };
}

function troubleOf({ status, level }) {
  if (level === "warning" || level === "alarm") return level;
  if (status !== "ready") return status;
  return level ? "" : "unknown";
}
