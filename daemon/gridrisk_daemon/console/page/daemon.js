// Talking to the daemon. EventSource cannot send a token, so the stream is read with fetch.

// The daemon repeats its status every 5 s.
const SILENCE_MS = 12000;
const ROOT = new URL("..", import.meta.url);
const DATA_PREFIX = "data: ";

/** An answer from the daemon that is not a success, with its HTTP status. */
export class Refusal extends Error {
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

export const consoleRoute = (grid, name) => `console/${encodeURIComponent(grid)}/${name}`;
export const apiRoute = (grid, name) => `v1/grids/${encodeURIComponent(grid)}/${name}`;
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function request(route, body, signal, method = body ? "POST" : "GET") {
  const token = sessionStorage.getItem("token");
  const response = await fetch(new URL(route, ROOT), {
    method,
    body: body ? JSON.stringify(body) : null,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    cache: "no-store",
    signal,
  });
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({}));
  throw new Refusal(response.status, refusal.error ?? response.statusText);
}

/** Return a route's JSON. With a body, the request is a POST unless another `method` is given. */
export async function ask(route, body, signal, method) {
  const response = await request(route, body, signal, method);
  return response.json();
}

/** Return the name and status of each grid that the daemon serves. */
export async function listGrids() {
  const answer = await ask("v1/grids", null, AbortSignal.timeout(SILENCE_MS));
  return answer.grids;
}

/** Hand each publication to `take`, until the connection ends, falls silent or is aborted by `controller`. */
export async function listen(grid, controller, take) {
  const startWatchdog = () => setTimeout(() => controller.abort(), SILENCE_MS);
  let watchdog = startWatchdog();
  let unfinishedLine = "";
  try {
    const response = await request(apiRoute(grid, "stream"), null, controller.signal);
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      clearTimeout(watchdog);
      watchdog = startWatchdog();
      const lines = (unfinishedLine + part.value).split("\n");
      unfinishedLine = lines.pop();
      for (const line of lines) {
        if (line.startsWith(DATA_PREFIX)) take(JSON.parse(line.slice(DATA_PREFIX.length)));
      }
    }
  } finally {
    clearTimeout(watchdog);
    controller.abort();
  }
}
