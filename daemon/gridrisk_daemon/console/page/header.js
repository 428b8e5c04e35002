// The level, the risk, and how far they can be trusted.

import { $, duration, fill, html, interval, mw, say } from "./dom.js";

const LEVELS = { normal: "● NORMAL", warning: "▲ WARNING", alarm: "◆ ALARM" };
const TREND_S = 300;
// Under a feed each result is overtaken for a moment. A banner for that would flash, and be ignored.
const CATCHING_UP_S = 1.5;

function trust({ risk, status, fault, staleSince }, now) {
  if (fault) return ["lost", `NO CONNECTION: ${fault}. Trying again. Nothing below is current.`];
  if (status?.status === "standby") return ["stale", "STANDBY: another daemon serves this grid. Open its console."];
  if (!risk) return ["stale", `NO RESULT YET: ${status?.cause ?? "the daemon is starting"}.`];
  const isBrief = !risk.degraded && now - staleSince < CATCHING_UP_S;
  return risk.stale && !isBrief ? ["stale", `STALE, do not act on it: ${risk.reasons.join("; ")}.`] : ["live", ""];
}

// The latest real change counts: after relief the risk is falling, though it is above that before the incident.
function trend({ risk, points }, now) {
  if (!points.length) return ["–", ""];
  const recent = points.slice(Math.max(points.findLastIndex((point) => point.time_s <= now - TREND_S), 0));
  const [low, high] = risk.risk.loss_mw.ci95;
  const change = (point) => (low > 1.1 * point.ci95[1] ? "↑ rising" : 1.1 * high < point.ci95[0] ? "↓ falling" : "");
  const at = recent.findLastIndex(change);
  const [before, until] = at < 0 ? [recent[0], recent[0].time_s] : [recent[at], recent[at + 1]?.time_s ?? now];
  return [change(before) || "→ steady", `from ${mw(before.mw)}, ${duration(Math.min(now - until, TREND_S))} ago`];
}

export function showHeader(state, now) {
  const { risk, status } = state;
  const [word, banner] = trust(state, now);
  document.body.dataset.trust = word;
  $("banner").hidden = !banner;
  say("banner", banner);
  const level = word === "live" ? LEVELS[risk.level] : word === "lost" ? "✕ NO DATA" : risk ? "✕ STALE" : "WAITING";
  say("level", level);
  $("level").className = risk?.level ?? "";
  document.title = `${level} · ${state.grid ?? "gridrisk"}`;

  const age = (time) => duration(now - Date.parse(time) / 1000);
  say("age", status?.measured_at ? age(status.measured_at) : "no feed");
  say("computed", risk ? `worked out ${age(risk.computed_at)} ago` : "");
  say("risk-title", `Risk: load expected to be lost${state.horizon_min ? ` in ${state.horizon_min} min` : ""}`);
  const quality = risk && (risk.stale ? ", updating" : risk.converged ? "" : ", ROUGH");
  say("risk", risk ? mw(risk.risk.loss_mw.estimate) : "–");
  say("interval", risk ? `95% interval ${interval(risk.risk.loss_mw.ci95)}${word === "live" ? quality : ""}` : "");
  const [direction, detail] = risk ? trend(state, now) : ["–", ""];
  say("trend", direction);
  say("trend-detail", detail);
  say("out", risk ? `${risk.outages.length} element${risk.outages.length === 1 ? "" : "s"}` : "–");
  say("lost", risk ? `${mw(risk.immediate.loss_mw)} lost at once` : "");
}

export function showCautions({ risk }) {
  const present = (risk?.ac?.findings ?? []).filter((finding) => finding.of === "present");
  const lines = [
    ...(risk?.degraded && !risk.stale ? risk.reasons.map((reason) => ["DEGRADED", reason]) : []),
    ...(present.length ? [["AC disagrees now", present.slice(0, 4).map((finding) => finding.text).join("; ")]] : []),
    ...(risk?.warnings ?? []).map((warning) => ["Note", warning]),
  ];
  $("cautions").hidden = !lines.length;
  fill($("cautions"), lines.map(([word, text]) => html("div", {}, html("b", {}, `${word}: `), text)));
}
