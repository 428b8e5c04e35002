// Talking to the daemon. EventSource cannot send a token, so the stream is read with fetch.

// The daemon repeats its status every 5 s.
const SILENCE_MS = 12000;

export class Refusal extends Error {
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

async function open(path, body, signal) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { Authorization: `Bearer ${token}` } : {};
  const posted = body && { method: "POST", body: JSON.stringify(body) };
  const response = await fetch(path, { headers, signal, cache: "no-store", ...posted });
  if (!response.ok) throw new Refusal(response.status, (await response.json().catch(() => ({}))).error ?? response.statusText);
  return response;
}

export const ask = async (path, body, signal) => (await open(path, body, signal)).json();
export const grids = async () => (await ask("v1/grids", null, AbortSignal.timeout(SILENCE_MS))).grids;
export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// Until the connection ends, falls silent, or `controller` aborts it.
export async function listen(grid, controller, take) {
  const watch = () => setTimeout(() => controller.abort(), SILENCE_MS);
  let [watchdog, rest] = [watch(), ""];
  try {
    const response = await open(`v1/grids/${encodeURIComponent(grid)}/stream`, null, controller.signal);
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    for (let part = await reader.read(); !part.done; part = await reader.read()) {
      clearTimeout(watchdog);
      watchdog = watch();
      const lines = (rest + part.value).split("\n");
      rest = lines.pop();
      for (const line of lines) if (line.startsWith("data: ")) take(JSON.parse(line.slice(6)));
    }
  } finally {
    clearTimeout(watchdog);
    controller.abort();
  }
}
