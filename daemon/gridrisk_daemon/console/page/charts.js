// The charts of the risk over time, its convergence, the chance of a greater loss, and cost against risk.

import { band, chart, line } from "./axes.js";
import { remPx, svg } from "./dom.js";
import { chance, figure, money, mw } from "./format.js";

const WINDOW_S = 3600;
const LEAST_WINDOW_S = 10;
const MINUTES_FROM_S = 150;
// The history's axis reaches no further than this below its highest value.
const HISTORY_RANGE = 1e-8;
const LEAST_PROBABILITY = 1e-12;
const SMALL_CHANCE = 5e-5;
// The first interval of a search can be so wide that it would flatten the others, so it is cut off.
const WIDEST_RATIO = 4;

const dot = (cx, cy, ...children) => svg("circle", { class: "dot", cx, cy, r: 0.18 * remPx() }, children);

export function showHistory(box, { points, marks }, now) {
  const start = points.findLastIndex((point) => point.time_s < now - WINDOW_S);
  const shown = points.slice(Math.max(start, 0));
  const spanS = Math.min(Math.max(now - shown[0]?.time_s, LEAST_WINDOW_S), WINDOW_S);
  const unit = spanS > MINUTES_FROM_S ? { seconds: 60, name: "min" } : { seconds: 1, name: "s" };
  const sinceNow = (time) => (time - now) / unit.seconds;
  const across = {
    values: shown.length ? [sinceNow(now - spanS), 0] : [],
    exact: true,
    text: (value) => (value ? `${figure(value)} ${unit.name}` : "now"),
  };
  const highestMw = Math.max(...shown.map((point) => Math.min(point.ci95[1], WIDEST_RATIO * point.mw)), 1e-6);
  const risksMw = shown.map((point) => Math.max(point.mw, highestMw * HISTORY_RANGE));
  const up = { values: [highestMw, ...risksMw], log: true, text: mw };

  chart(box, "Risk over time", across, up, (x, y, bottom) => {
    const curves = unbrokenRuns(shown, now).map((run) => {
      const curve = (pick) => run.map(({ time, point }) => [x(sinceNow(time)), y(pick(point))]);
      const lower = curve((point) => point.ci95[0]);
      const upper = curve((point) => Math.min(point.ci95[1], highestMw));
      return [band(lower, upper), line(curve((point) => point.mw))];
    });
    const recentMarks = marks.filter((mark) => mark.time_s >= now - spanS);
    return [curves, recentMarks.map((mark) => eventMark(mark.text, x(sinceNow(mark.time_s)), bottom))];
  });
}

/** Return the history as runs of steps. A risk holds until the next one, and a stale one leaves a gap. */
function unbrokenRuns(points, now) {
  const runs = [[]];
  points.forEach((point, n) => {
    const until = points[n + 1]?.time_s ?? now;
    if (point.stale) runs.push([]);
    else runs.at(-1).push({ time: point.time_s, point }, { time: until, point });
  });
  return runs;
}

function eventMark(text, x, bottom) {
  return svg(
    "g",
    {},
    svg("title", {}, text),
    svg("line", { class: "mark", x1: x, x2: x, y1: 0, y2: bottom }),
    svg("text", { x, y: 4, "text-anchor": "middle" }, text.startsWith("outage") ? "✕" : "▽"),
  );
}

export function showConvergence(box, risk) {
  const steps = risk?.convergence ?? [];
  const across = {
    values: steps.map((step) => step.elapsed_s),
    zero: true,
    text: (value) => `${figure(value)} s`,
  };
  const highestMw = WIDEST_RATIO * steps.at(-1)?.loss_mw.ci95[1];
  const values = steps.flatMap((step) => step.loss_mw.ci95).map((value) => Math.min(value, highestMw));
  const up = { values, text: (value) => `${figure(value, 4)} MW` };

  chart(box, "The estimate as the search runs", across, up, (x, y) => {
    const curve = (pick) => steps.map((step) => [x(step.elapsed_s), y(pick(step.loss_mw))]);
    const lower = curve((loss) => loss.ci95[0]);
    const upper = curve((loss) => loss.ci95[1]);
    const estimates = curve((loss) => loss.estimate);
    // A search that ends in one step has no line, so the last step is marked.
    return [
      band(lower, upper),
      line(estimates),
      line([lower.at(-1), upper.at(-1)]),
      dot(...estimates.at(-1)),
    ];
  });
}

const chanceTick = (probability) =>
  probability > SMALL_CHANCE ? `${figure(100 * probability)}%` : probability.toExponential(0);

export function showExceedance(box, risk) {
  const all = risk?.distribution.exceedance ?? [];
  const points = all.filter((point) => point.loss_mw && point.probability > LEAST_PROBABILITY);
  const across = {
    values: points.map((point) => point.loss_mw),
    log: true,
    exact: points.length > 3,
    text: mw,
  };
  const up = { values: points.map((point) => point.probability), log: true, most: 1, text: chanceTick };

  chart(box, "Chance of a greater loss", across, up, (x, y) => {
    const place = (point) => [x(point.loss_mw), y(point.probability)];
    const title = (point) => svg("title", {}, `over ${mw(point.loss_mw)}: ${chance(point.probability)}`);
    return [line(points.map(place)), points.map((point) => dot(...place(point), title(point)))];
  });
}

/** Draw the options of a re-dispatch as buttons. Pressing one calls `choose` with it. */
export function showFront(box, options, chosen, choose) {
  const across = { values: options.map((option) => option.control_cost), zero: true, text: money };
  const up = { values: options.map((option) => option.risk_mw), zero: true, text: mw };

  chart(box, "Cost against risk", across, up, (x, y) => {
    const button = (option, n) =>
      svg("circle", {
        class: "point",
        cx: x(option.control_cost),
        cy: y(option.risk_mw),
        r: 0.4 * remPx(),
        tabindex: 0,
        role: "button",
        "data-key": `option ${n}`,
        "aria-pressed": option === chosen,
        "aria-label": `${money(option.control_cost)} for a risk of ${mw(option.risk_mw)}`,
        onclick: () => choose(option),
        onkeydown: (event) => {
          if (event.key !== " " && event.key !== "Enter") return;
          event.preventDefault();
          choose(option);
        },
      });
    return [line(options.map((option) => [x(option.control_cost), y(option.risk_mw)])), options.map(button)];
  });
}
