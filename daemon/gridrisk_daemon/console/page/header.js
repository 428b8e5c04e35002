// The top of the page: the level, what is wrong, how bad, how soon, and how far that can be trusted.

import { byId, setText } from "./dom.js";
import { chance, counted, duration, figure, interval, modelOf, mw, named, partsOf, percent } from "./format.js";
import { plansOf } from "./plans.js";

const LEVELS = { normal: "● NORMAL", warning: "▲ WARNING", alarm: "◆ ALARM" };
const TREND_S = 300;
// The intervals of two risks must be this factor apart for the risk to count as changed.
const TREND_RATIO = 1.1;
// A risk is steady if its estimates have stayed within this factor, for all of the time or for so long.
const STEADY_RATIO = 1.25;
const STEADY_S = 60;
// Under a feed each result is overtaken for a moment. A banner for that would flash, and be ignored.
const CATCHING_UP_S = 1.5;
const LEAST_LOSS_MW = 0.05;
const UNKNOWN = ["–", ""];

export function showHeader(state, now) {
  const { risk, status } = state;
  const { trust, level, banner } = standing(state, now);
  document.body.dataset.trust = trust;
  document.title = `${level} · ${state.grid ?? "gridrisk"}`;
  byId("banner").hidden = !banner;
  setText("banner", banner ?? "");
  byId("level").className = risk?.level ?? "";
  setText("level", level);

  showFigure("wrong", risk ? whatIsWrong(risk) : UNKNOWN);
  showFigure("risk", risk ? howBad(risk, trust) : UNKNOWN);
  setText("risk-parts", risk?.risk_parts ? partsOf(risk.risk_parts) : "");
  showFigure("soon", risk ? howSoon(risk, state.advice, trust) : UNKNOWN);
  showFigure("trend", risk && risk.has_solution !== false && state.points.length ? trend(state, now) : UNKNOWN);
  const horizon = state.horizonMin ? ` in ${figure(state.horizonMin)} min` : "";
  setText("risk-title", `How bad: expected loss${horizon}`);

  const age = (time) => duration(now - Date.parse(time) / 1000);
  const measured = status?.measured_at ? `Measured ${age(status.measured_at)} ago` : "No feed";
  setText("age", measured + (risk ? `, assessed ${age(risk.computed_at)} ago` : ""));
  setText("model", risk ? modelOf(risk) : "");
}

function showFigure(id, [value, detail]) {
  setText(id, value);
  setText(`${id}-detail`, detail);
}

/** Return whether the page is `live`, `stale` or `lost`, the level to show, and the banner that says why. */
function standing({ risk, status, fault, staleSince, isUnknownGrid }, now) {
  if (isUnknownGrid) return { trust: "lost", level: "✕ NO DATA", banner: `NO SUCH GRID: ${fault}.` };
  if (fault) {
    const banner = `NO CONNECTION: ${fault}. Trying again. Nothing below is current.`;
    return { trust: "lost", level: "✕ NO DATA", banner };
  }
  const stale = (banner) => ({ trust: "stale", level: risk ? "✕ UNKNOWN" : "WAITING", banner });
  if (status?.status === "standby")
    return stale("STANDBY: another daemon serves this grid. Open its console.");
  if (!risk) return stale(`NO RESULT YET: ${status?.cause ?? "the daemon is starting"}.`);
  const isCatchingUp = !risk.degraded && now - staleSince < CATCHING_UP_S;
  if (risk.stale && !isCatchingUp) return stale(`STALE, do not act on it: ${risk.reasons.join("; ")}.`);
  // A new topology is not known to be normal until its next outages have been checked.
  const awaitsList = risk.level === "normal" && !risk.stale && status?.level === null;
  return { trust: "live", level: awaitsList ? "… CHECKING" : LEVELS[risk.level] };
}

function whatIsWrong(risk) {
  const { advised, has_solution, collapse_near } = risk;
  const outages = risk.outages.filter((name) => !advised.includes(name));
  const [overloads, voltages] = [risk.overloads, risk.voltages].map((all) => all.filter((each) => !each.accepted));
  const darkMw = risk.unsupplied_mw - risk.accepted_unsupplied_mw;
  const planned = advised.length ? `, ${advised.length} off by plan` : "";
  const out = (outages.length ? `${counted(outages.length, "element")} out` : `nothing ${planned ? "has failed" : "is out"}`) + planned;
  if (has_solution === false) return ["Voltage collapse", `near ${named(collapse_near)}, ${out}`];
  const counts = [overloads.length ? counted(overloads.length, "overload") : "no overload"];
  if (voltages.length) counts.push(`${counted(voltages.length, "voltage")} out of band`);
  const detail = [...counts, out].join(", ");
  const loading = overloads.length && `${percent(overloads[0].loading)} loading`;
  const voltage = voltages.length && `${voltages[0].voltage_pu.toFixed(2)} p.u.`;
  const dark = darkMw >= LEAST_LOSS_MW && `${mw(darkMw)} dark`;
  const wrong = [dark, loading, voltage].filter(Boolean);
  if (wrong.length) return [wrong.join(", "), detail];
  const beyondCure = risk.not_curable?.length;
  if (beyondCure) return ["Not N-1 secure", `${counted(beyondCure, "next outage")} not curable, ${out}`];
  return ["No violation", out];
}

function howBad({ risk, rate_range, stale, converged, has_solution }, trust) {
  if (has_solution === false) return ["Not known", `${mw(risk.loss_mw.estimate)} apart from the collapse`];
  let quality = converged ? "" : ", ROUGH";
  if (stale) quality = trust === "live" ? ", updating" : "";
  const range = rate_range ? `; ${interval(rate_range.loss_mw)} over the rates' range` : "";
  return [mw(risk.loss_mw.estimate), `95% interval ${interval(risk.loss_mw.ci95)}${quality}${range}`];
}

/** Return the time by which half of the expected loss has fallen, and what may happen at once. */
export function howSoon(risk, advice, trust) {
  const { breakdown, level, overloads, voltages, has_solution, not_curable } = risk;
  if (has_solution === false) return ["Now", "there is no AC solution"];
  const isOverloaded = overloads.some((overload) => !overload.accepted);
  const isDark = risk.unsupplied_mw - risk.accepted_unsupplied_mw >= LEAST_LOSS_MW;
  if (level !== "normal" && !isOverloaded && (isDark || voltages.some((voltage) => !voltage.accepted)))
    return ["Now", "it has already happened"];
  if (level === "warning" && !isOverloaded && not_curable?.length) return ["At one outage", "no plan would be in time"];
  const totalMw = breakdown.by_time.reduce((sum, each) => sum + each.loss_mw, 0);
  if (level === "normal") return trust === "live" ? ["–", "nothing is pressing"] : UNKNOWN;
  if (!totalMw) return UNKNOWN;
  const [first] = breakdown.by_time;
  // A branch can trip long before any load is lost, so the chance of that is told where it is known.
  const [plan] = plansOf(advice);
  const atOnce = plan
    ? `${chance(plan.void_probability)} chance of a trip before a plan acts`
    : `${percent(first.loss_mw / totalMw)} of the risk within ${figure(first.at_min)} min`;
  let soFarMw = 0;
  for (const { at_min, loss_mw } of breakdown.by_time) {
    soFarMw += loss_mw;
    if (soFarMw >= totalMw / 2) return [`Half in ${figure(at_min)} min`, atOnce];
  }
  return UNKNOWN;
}

/** Return the latest real change. After relief the risk is falling, though it is above a calm grid's. */
export function trend({ risk, points }, now) {
  const start = points.findLastIndex((point) => point.time_s <= now - TREND_S);
  const recent = points.slice(Math.max(start, 0));
  const [low, high] = risk.risk.loss_mw.ci95;
  const isBelow = (point) => TREND_RATIO * point.ci95[1] < low;
  const isAbove = (point) => point.ci95[0] > TREND_RATIO * high;
  const since = (point, until) => `from ${mw(point.mw)}, ${duration(Math.min(now - until, TREND_S))} ago`;

  const last = recent.findLastIndex((point) => isBelow(point) || isAbove(point));
  if (last < 0) {
    // A first estimate can be far off, with an interval so wide that no later one lies outside it.
    const { estimate } = risk.risk.loss_mw;
    const isAlike = (point) => point.mw <= STEADY_RATIO * estimate && estimate <= STEADY_RATIO * point.mw;
    const first = recent[recent.findLastIndex((point) => !isAlike(point)) + 1];
    if (!first || (first !== recent[0] && now - first.time_s < STEADY_S)) return ["? not clear", "earlier estimates are rough"];
    return ["→ steady", since(first, first.time_s)];
  }
  const direction = isBelow(recent[last]) ? "↑ rising" : "↓ falling";
  return [direction, since(recent[last], recent[last + 1]?.time_s ?? now)];
}
