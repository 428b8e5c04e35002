// The network diagram: zooming, panning, choosing and searching.

import { $, fill, html, mw, named, onKeys, rem, say } from "./dom.js";
import { paint } from "./painter.js";

const SETTLE_MS = 120;
const LEGENDS = { loading: ["under 80%", "80 to 100%", "over 100%"], risk: ["under 5% of the risk", "5 to 25%", "over 25%"] };
const KINDS = ["branches", "buses", "units"];

export class Diagram {
  network = null;
  frame = null;
  shares = new Map();
  selected = null;
  #canvas = $("canvas");
  #view = { scale: 1, x: 0, y: 0 };
  #painted = this.#view;
  #isFitted = true;
  #timer = 0;

  constructor() {
    const canvas = this.#canvas;
    const within = ({ clientX, clientY }, box = $("view").getBoundingClientRect()) => [clientX - box.left, clientY - box.top];
    let dragged = 0;
    $("view").addEventListener("wheel", (event) => {
      event.preventDefault();
      this.#zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.05 : 0.002)), within(event));
    }, { passive: false });
    canvas.onpointerdown = (event) => ((dragged = 0), canvas.setPointerCapture(event.pointerId));
    canvas.onpointermove = (event) => {
      if (!canvas.hasPointerCapture(event.pointerId)) return;
      dragged += Math.hypot(event.movementX, event.movementY);
      this.#pan(event.movementX, event.movementY);
    };
    canvas.onclick = (event) => dragged < 5 && this.select(this.#branchNear(within(event)));
    const keys = {
      ArrowLeft: () => this.#pan(60, 0), ArrowRight: () => this.#pan(-60, 0),
      ArrowUp: () => this.#pan(0, 60), ArrowDown: () => this.#pan(0, -60),
      "+": () => this.#zoom(1.5), "=": () => this.#zoom(1.5), "-": () => this.#zoom(1 / 1.5), 0: () => this.fit(),
    };
    onKeys(canvas, keys);
    [$("zoom-in").onclick, $("zoom-out").onclick, $("fit").onclick] = [keys["+"], keys["-"], keys[0]];
    $("colouring").onchange = () => this.draw();
    $("search").oninput = () => this.#search();
    onKeys($("search"), { Enter: () => $("matches").firstChild?.click(), ArrowDown: () => $("matches").firstChild?.focus() });
    new ResizeObserver(() => (this.#isFitted ? this.fit() : this.draw())).observe($("view"));
  }

  load(network) {
    const counts = new Map();
    if (network) {
      network.branches.lane = network.branches.from.map((from, row) => {
        const to = network.branches.to[row];
        const key = `${Math.min(from, to)} ${Math.max(from, to)}`;
        const count = counts.get(key) ?? 0;
        counts.set(key, count + 1);
        return Math.ceil(count / 2) * (count % 2 ? 1 : -1) * (from < to ? 1 : -1);
      });
    }
    Object.assign(this, { network, frame: null, selected: null });
    this.fit();
  }

  select(selected) {
    this.selected = selected;
    this.draw();
  }

  fit() {
    this.#isFitted = true;
    this.#frameAround(this.network?.buses.x.map((_, bus) => bus) ?? [], 1);
  }

  // Leaves a small grid whole, and goes near enough on a large one to see these buses.
  goTo(buses) {
    const count = this.network.buses.x.length;
    if (count < 200 || !buses.length) return this.fit();
    this.#isFitted = false;
    this.#frameAround(buses, 1e5 * Math.sqrt(30 / count));
  }

  draw() {
    clearTimeout(this.#timer);
    const [canvas, { clientWidth: width, clientHeight: height }, colouring] = [this.#canvas, $("view"), $("colouring").value];
    Object.assign(canvas, { width: width * devicePixelRatio, height: height * devicePixelRatio }).style.transform = "";
    this.#painted = this.#view;
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    if (this.network) paint(context, { ...this, colouring, width, height, at: (bus) => this.#at(bus) });
    canvas.dataset.shows = this.frame ? `${this.frame.out.length} out, ${this.frame.dark.length} dark` : "";
    fill($("legend"), LEGENDS[colouring].map((text, n) => html("span", {}, html("i", { class: ["", "warning", "alarm"][n] }), text)),
      ["✕ out", "◯ units", "⊗ a unit out", "■ dark", "□ partly shed"].map((text) => html("span", {}, text)));
    const { selected, frame } = this;
    const row = selected?.kind === "branches" && frame ? selected.row : null;
    const isOut = row !== null && frame.out.includes(row);
    const loading = frame?.loading[row] ? `, ${Math.round(100 * frame.loading[row])}%` : "";
    say("selected", selected ? named(selected) + (row === null ? "" : isOut ? ": out" : `: ${mw(Math.abs(frame.flow_mw[row]))}${loading}`) : "");
    $("ask").hidden = !selected || isOut;
  }

  #frameAround(buses, leastSpan) {
    const { clientWidth: width, clientHeight: height } = $("view");
    const [[left, right], [bottom, top]] = ["x", "y"].map((axis) => buses.reduce(([low, high], bus) => {
      const value = this.network.buses[axis][bus];
      return [Math.min(low, value), Math.max(high, value)];
    }, [Infinity, -Infinity]));
    const scale = Math.min((width - 5 * rem()) / Math.max(right - left, leastSpan), (height - 6 * rem()) / Math.max(top - bottom, leastSpan));
    this.#view = { scale, x: width / 2 - (scale * (left + right)) / 2, y: height / 2 - rem() + (scale * (bottom + top)) / 2 };
    this.draw();
  }

  #at(bus) {
    const { scale, x, y } = this.#view;
    return [x + scale * this.network.buses.x[bus], y - scale * this.network.buses.y[bus]];
  }

  #pan(east, south) {
    this.#move({ ...this.#view, x: this.#view.x + east, y: this.#view.y + south });
  }

  #zoom(factor, [atX, atY] = [$("view").clientWidth / 2, $("view").clientHeight / 2]) {
    const { scale, x, y } = this.#view;
    if (scale * factor > 1e-3 && scale * factor < 50) this.#move({ scale: scale * factor, x: atX + (x - atX) * factor, y: atY + (y - atY) * factor });
  }

  // The last picture is only shifted and stretched until the hand rests, so a large grid moves smoothly.
  #move(view) {
    const factor = view.scale / this.#painted.scale;
    this.#canvas.style.transform = `translate(${view.x - this.#painted.x * factor}px, ${view.y - this.#painted.y * factor}px) scale(${factor})`;
    [this.#view, this.#isFitted] = [view, false];
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.draw(), SETTLE_MS);
  }

  #element(kind, row) {
    return { kind, row, element: this.network[kind].element[row], label: this.network[kind].label[row] };
  }

  #branchNear([x, y]) {
    let [nearest, least] = [null, 0.7 * rem()];
    this.network?.branches.from.forEach((from, row) => {
      const [[x1, y1], [x2, y2]] = [this.#at(from), this.#at(this.network.branches.to[row])];
      const along = Math.min(Math.max(((x - x1) * (x2 - x1) + (y - y1) * (y2 - y1)) / ((x2 - x1) ** 2 + (y2 - y1) ** 2), 0), 1);
      // A second click on parallel circuits takes the next one.
      const distance = Math.hypot(x1 + along * (x2 - x1) - x, y1 + along * (y2 - y1) - y) + (this.selected?.row === row ? 0.01 : 0);
      if (distance < least) [nearest, least] = [this.#element("branches", row), distance];
    });
    return nearest;
  }

  #search() {
    const words = $("search").value.trim().toLowerCase();
    const all = words && this.network ? KINDS.flatMap((kind) => this.network[kind].element.map((_, row) => this.#element(kind, row))) : [];
    const isExact = (each) => [each.element, each.label].some((name) => name.toLowerCase() === words);
    const found = all.filter((each) => named(each).toLowerCase().includes(words)).sort((a, b) => isExact(b) - isExact(a));
    const choose = (each) => {
      const { branches, units } = this.network;
      [$("search").value, this.selected] = ["", each];
      this.#search();
      this.goTo({ branches: [branches.from[each.row], branches.to[each.row]], units: [units.bus[each.row]], buses: [each.row] }[each.kind]);
      ($("ask").hidden ? this.#canvas : $("ask")).focus();
    };
    fill($("matches"), found.slice(0, 8).map((each) => html("button", { onclick: () => choose(each) }, named(each))),
      words && !found.length && html("button", { disabled: "" }, "Nothing has that name"));
  }
}
