// Small SVG charts, drawn to the size of their box.

import { chance, figure, fill, html, money, mw, rem, svg } from "./dom.js";

const WINDOW_S = 3600;

function scale(values, [start, end], { log, zero, exact }) {
  const to = log ? Math.log10 : (value) => value;
  let [low, high] = [Math.min(...values.map(to), ...(zero ? [0] : [])), Math.max(...values.map(to))];
  if (high - low < 1e-12) [low, high] = [low - (zero ? 0 : 0.5), high + 0.5];
  const rough = (high - low) / 3;
  const step = log ? Math.ceil(rough) : [1, 2, 5, 10].map((n) => n * 10 ** Math.floor(Math.log10(rough))).find((n) => n >= rough);
  if (!exact) [low, high] = [Math.floor(low / step) * step, Math.ceil(high / step) * step];
  const ticks = [];
  for (let n = Math.ceil(low / step - 1e-9); n * step <= high + step * 1e-9; n++) ticks.push(log ? 10 ** (n * step) : n * step + 0);
  return Object.assign((value) => start + ((end - start) * (Math.min(Math.max(to(value), low), high) - low)) / (high - low), { ticks });
}

function chart(box, title, across, up, draw) {
  if (!across.values.length) return fill(box, html("p", { class: "soft" }, "Nothing to show."));
  const [unit, { clientWidth: width, clientHeight: height }] = [rem(), box];
  const y = scale(up.values, [height - 1.4 * unit, 0.5 * unit], up);
  const left = (1 + 0.53 * Math.max(...y.ticks.map((tick) => up.text(tick).length))) * unit;
  const x = scale(across.values, [left, width - 1.6 * unit], across);
  const every = Math.ceil((x.ticks.length * 5 * unit) / (width - left + 4 * unit));
  fill(box, svg("svg", { role: "group", "aria-label": title },
    y.ticks.map((tick) => [
      svg("line", { class: "rule", x1: left, x2: width - 1.6 * unit, y1: y(tick), y2: y(tick) }),
      svg("text", { x: left - 6, y: y(tick) + 0.3 * unit, "text-anchor": "end" }, up.text(tick)),
    ]),
    x.ticks.map((tick, n) => n % every === 0 && svg("text", { x: x(tick), y: height - 2, "text-anchor": "middle" }, across.text(tick))),
    draw(x, y, height - 1.4 * unit)));
}

const path = (points) => points.map((point) => point.join()).join(" ");
const line = (points) => svg("polyline", { class: "line", points: path(points) });
const band = (lower, upper) => svg("polygon", { class: "band", points: path([...lower, ...upper.toReversed()]) });

export function showHistory(box, { points, marks }, now) {
  const shown = points.slice(Math.max(points.findLastIndex((point) => point.time_s < now - WINDOW_S), 0));
  const unit = shown.length && now - shown[0].time_s > 150 ? [60, "min"] : [1, "s"];
  const ago = (time) => Math.max(time - now, -WINDOW_S) / unit[0];
  const text = (value) => (value ? `${figure(value)} ${unit[1]}` : "now");
  const across = { values: shown.length ? [Math.min(ago(shown[0].time_s), -10 / unit[0]), 0] : [], exact: true, text };
  const most = Math.max(...shown.map((point) => point.ci95[1]), 1e-6);
  const values = [most, ...shown.map((point) => Math.max(point.mw, most * 1e-8))];
  chart(box, "Risk over time", across, { values, log: true, text: mw }, (x, y, bottom) => {
    // A risk holds until the next one, and a stale one leaves a gap.
    const runs = [[]];
    shown.forEach((point, n) => {
      const times = [point.time_s, shown[n + 1]?.time_s ?? now];
      if (point.stale) runs.push([]);
      else runs.at(-1).push(...times.map((time) => [x(ago(time)), point]));
    });
    const of = (run, pick) => run.map(([at, point]) => [at, y(pick(point))]);
    return [
      runs.flatMap((run) => [band(of(run, (p) => p.ci95[0]), of(run, (p) => p.ci95[1])), line(of(run, (p) => p.mw))]),
      marks.filter((mark) => ago(mark.time_s) >= across.values[0]).map((mark) => {
        const at = x(ago(mark.time_s));
        return svg("g", {}, svg("title", {}, mark.text), svg("line", { class: "mark", x1: at, x2: at, y1: 0, y2: bottom }),
          svg("text", { x: at, y: 4, "text-anchor": "middle" }, mark.text.startsWith("outage") ? "✕" : "▽"));
      }),
    ];
  });
}

export function showConvergence(box, risk) {
  const steps = risk?.convergence ?? [];
  const across = { values: steps.map((step) => step.elapsed_s), zero: true, text: (value) => `${figure(value)} s` };
  // The first interval can be so wide that it would flatten all the others.
  const most = 4 * steps.at(-1)?.loss_mw.ci95[1];
  const up = { values: steps.flatMap((step) => step.loss_mw.ci95.map((value) => Math.min(value, most))), text: (value) => `${figure(value, 4)} MW` };
  chart(box, "Convergence", across, up, (x, y) => {
    const of = (pick) => steps.map((step) => [x(step.elapsed_s), y(pick(step.loss_mw))]);
    const [lower, upper, estimates] = [of((loss) => loss.ci95[0]), of((loss) => loss.ci95[1]), of((loss) => loss.estimate)];
    // A search that ends in one step has no line, so the last step is marked.
    const [cx, cy] = estimates.at(-1);
    return [band(lower, upper), line(estimates), line([lower.at(-1), upper.at(-1)]), svg("circle", { cx, cy, r: 3, fill: "currentColor" })];
  });
}

export function showExceedance(box, risk) {
  const points = (risk?.distribution.exceedance ?? []).filter((point) => point.loss_mw && point.probability > 1e-12);
  const across = { values: points.map((point) => point.loss_mw), log: true, exact: points.length > 3, text: mw };
  const up = { values: points.map((point) => point.probability), log: true, text: (share) => `${figure(100 * share)}%` };
  chart(box, "Chance of a greater loss", across, up, (x, y) => [
    line(points.map((point) => [x(point.loss_mw), y(point.probability)])),
    points.map((point) => svg("circle", { cx: x(point.loss_mw), cy: y(point.probability), r: 2.5, fill: "currentColor" },
      svg("title", {}, `over ${mw(point.loss_mw)}: ${chance(point.probability)}`))),
  ]);
}

export function showFront(box, options, chosen, choose) {
  const across = { values: options.map((option) => option.control_cost), zero: true, text: money };
  chart(box, "Cost against risk", across, { values: options.map((option) => option.risk_mw), zero: true, text: mw }, (x, y) => [
    line(options.map((option) => [x(option.control_cost), y(option.risk_mw)])),
    options.map((option, n) => svg("circle", {
      class: "point", cx: x(option.control_cost), cy: y(option.risk_mw), r: 0.4 * rem(),
      tabindex: 0, role: "button", "data-key": `option${n}`, "aria-pressed": option === chosen,
      "aria-label": `${money(option.control_cost)} for a risk of ${mw(option.risk_mw)}`,
      onclick: () => choose(option),
      onkeydown: (event) => [" ", "Enter"].includes(event.key) && (event.preventDefault(), choose(option)),
    })),
  ]);
}
