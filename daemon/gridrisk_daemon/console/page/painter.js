// One picture of the network on a canvas.

import { rem } from "./dom.js";

const CLASSES = { loading: [0.8, 1.0005], risk: [0.05, 0.25] };
const MOST_LABELS = 14;

export function paint(context, { network, frame, shares, colouring, selected, at, width, height }) {
  const style = getComputedStyle(document.documentElement);
  const colour = (name) => style.getPropertyValue(`--${name}`);
  const { buses, branches, units } = network;
  const [unit, places] = [rem(), buses.x.map((_, bus) => at(bus))];
  const isSeen = ([x, y]) => x > 0 && y > 0 && x < width && y < height;
  const seen = places.flatMap((place, bus) => (isSeen(place) ? [bus] : []));
  const size = Math.min(Math.max(Math.sqrt((width * height) / (seen.length + 1)) / 22, 0.6), 0.22 * unit);
  const values = colouring === "risk" ? branches.element.map((name) => shares.get(name) ?? 0) : (frame?.loading ?? []);
  const [out, [warning, alarm], taken] = [new Set(frame?.out), CLASSES[colouring], []];

  // Parallel circuits bow apart.
  function course(branch) {
    const [[x1, y1], [x2, y2]] = [places[branches.from[branch]], places[branches.to[branch]]];
    const bow = (branches.lane[branch] * 2.5 * size) / (Math.hypot(x2 - x1, y2 - y1) || 1);
    return [[x1, y1], [(x1 + x2) / 2 + bow * (y1 - y2), (y1 + y2) / 2 + bow * (x2 - x1)], [x2, y2]];
  }

  function stroke(rows, name, lineWidth, dashes = []) {
    Object.assign(context, { strokeStyle: colour(name), lineWidth }).setLineDash(dashes);
    context.beginPath();
    rows.forEach((branch, n) => {
      const [start, middle, end] = course(branch);
      context.moveTo(...start);
      if (branches.lane[branch]) context.lineTo(...middle);
      context.lineTo(...end);
      // One path of thousands of lines is far slower than many short ones.
      if (n % 50 === 49) context.stroke(), context.beginPath();
    });
    context.stroke();
    context.setLineDash([]);
  }

  function write(text, [x, y], name, weight, always = false) {
    context.font = `${weight} ${(weight > 400 ? 1 : 0.8) * unit}px system-ui, sans-serif`;
    const half = context.measureText(text).width / 2 + 2;
    if (!always && taken.some(([tx, ty, other]) => Math.abs(tx - x) < half + other && Math.abs(ty - y) < unit)) return;
    taken.push([x, y, half]);
    Object.assign(context, { textAlign: "center", textBaseline: "middle", lineJoin: "round", lineWidth: 0.25 * unit });
    Object.assign(context, { strokeStyle: colour("panel"), fillStyle: colour(name) });
    context.strokeText(text, x, y);
    context.fillText(text, x, y);
  }

  function squares(rows, half, name, filled) {
    Object.assign(context, { fillStyle: colour(name), strokeStyle: colour(name), lineWidth: Math.max(half / 3, 1) });
    for (const [x, y] of rows.map((bus) => places[bus])) context[filled ? "fillRect" : "strokeRect"](x - half, y - half, 2 * half, 2 * half);
  }

  const closed = branches.from.flatMap((_, branch) => (out.has(branch) ? [] : [branch]));
  const stressed = closed.filter((branch) => values[branch] >= warning).sort((a, b) => values[b] - values[a]);
  const bold = Math.max(size, 0.11 * unit);
  if (selected?.kind === "branches") stroke([selected.row], "rule", 0.9 * unit);
  stroke(closed.filter((branch) => !(values[branch] >= warning)), "wire", Math.max(size / 2.5, 0.5));
  stroke(stressed.filter((branch) => values[branch] < alarm), "warning", 1.1 * bold);
  stroke(stressed.filter((branch) => values[branch] >= alarm), "alarm", 2.2 * bold);
  stroke([...out], "ink", bold / 2, [4, 4]);
  squares(seen, size, "wire", true);
  Object.assign(context, { strokeStyle: colour("wire"), lineWidth: 1 });
  for (const bus of size > 2 ? new Set(units.bus) : []) {
    context.beginPath();
    context.arc(...places[bus], 2.2 * size, 0, 7);
    context.stroke();
  }
  squares(frame?.shed ?? [], 2.4 * bold, "warning", false);
  squares(frame?.dark ?? [], 2.6 * bold, "alarm", true);

  const above = ([x, y]) => [x, y - 0.9 * unit];
  if (selected) {
    const { kind, row } = selected;
    const place = kind === "branches" ? course(row)[1] : places[kind === "units" ? units.bus[row] : row];
    write(`▾ ${selected.label}`, above(above(place)), "ink", 700, true);
  }
  for (const branch of [...out].filter((row) => isSeen(course(row)[1])).slice(0, 300)) write("✕", course(branch)[1], "ink", 700, true);
  for (const bus of new Set(frame?.units_out.map((row) => units.bus[row]))) if (size > 2) write("⊗", above(places[bus]), "ink", 400);
  for (const branch of stressed.filter((row) => isSeen(course(row)[1])).slice(0, MOST_LABELS)) {
    const [[x1, y1], [x, y], [x2, y2]] = course(branch);
    const beside = Math.abs(x2 - x1) > Math.abs(y2 - y1) ? [x, y - unit] : [x + 2 * unit, y];
    write(`${Math.round(100 * values[branch])}%`, beside, values[branch] >= alarm ? "alarm" : "warning", 700);
  }
  for (const bus of seen.length < 200 ? seen : []) {
    write(buses.label[bus].replace(/^bus /, "").slice(0, 24), [places[bus][0], places[bus][1] + 0.85 * unit], "soft", 400);
  }
}
