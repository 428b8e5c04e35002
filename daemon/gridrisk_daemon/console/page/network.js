// A grid's elements and places, as the daemon sends them in columns, with look-ups by name and by bus.

import { searchIn } from "./search.js";

// A name that is in two of these belongs to the first. A search lists its matches in this order.
const KINDS = ["buses", "branches", "busbars", "units", "loads", "links", "breakers"];
// A grid with fewer buses is always shown whole.
const LARGE_GRID_BUSES = 200;

export class Network {
  #byName = new Map();
  #neighbours;
  #search;

  constructor({ model, ...columns }) {
    this.model = model;
    Object.assign(this, columns);
    for (const kind of KINDS) {
      const { element, label, at } = columns[kind];
      element.forEach((name, row) => {
        if (!this.#byName.has(name)) this.#byName.set(name, { kind, row, element: name, label: label[row], at: at?.[row] });
      });
    }
    const { from, to } = this.branches;
    this.#neighbours = this.buses.x.map(() => []);
    from.forEach((bus, row) => {
      this.#neighbours[bus].push(to[row]);
      this.#neighbours[to[row]].push(bus);
    });
    this.branches.lane = lanes(from, to);
    this.hasSubstations = this.buses.element.some((name) => name.startsWith("substation:"));
  }

  get busCount() {
    return this.buses.x.length;
  }

  get isLarge() {
    return this.busCount >= LARGE_GRID_BUSES;
  }

  /** Return the element of this name, with its `kind`, `row` and `label`, or undefined. */
  find(name) {
    return this.#byName.get(name);
  }

  /** Return the substation, or the bus that stands alone, in this row. */
  substation(row) {
    return this.find(this.buses.element[row]);
  }

  labelOf(name) {
    return this.find(name)?.label ?? name;
  }

  /** Return the elements that have the words of this text, the best match first. */
  search(text) {
    this.#search ??= searchIn([...this.#byName.values()]);
    return this.#search(text);
  }

  /** Return the rows of the buses that these named elements are at. */
  busesOf(names) {
    const elements = names.map((name) => this.find(name)).filter(Boolean);
    return elements.flatMap(({ kind, row }) => {
      const columns = this[kind];
      if (kind === "buses") return [row];
      return columns.bus ? [columns.bus[row]] : [columns.from[row], columns.to[row]];
    });
  }

  /** Return the set of these buses and of all that are one branch away from them. */
  around(buses) {
    return new Set([...buses].flatMap((bus) => [bus, ...this.#neighbours[bus]]));
  }
}

/** Return how far each branch bows sideways, so that parallel circuits stand apart: 0, 1, -1, 2 and so on. */
function lanes(from, to) {
  const counts = new Map();
  return from.map((fromBus, row) => {
    const ends = `${Math.min(fromBus, to[row])} ${Math.max(fromBus, to[row])}`;
    const earlier = counts.get(ends) ?? 0;
    counts.set(ends, earlier + 1);
    if (fromBus === to[row]) return earlier;
    const side = earlier % 2 ? 1 : -1;
    const direction = fromBus < to[row] ? 1 : -1;
    return Math.ceil(earlier / 2) * side * direction;
  });
}
