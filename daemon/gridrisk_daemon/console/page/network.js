// A grid's elements and places, as the daemon sends them in columns, with look-ups by name and by bus.

import { named } from "./format.js";

// A name that is in two of these belongs to the first. A search lists its matches in this order.
const KINDS = ["buses", "branches", "busbars", "units", "loads", "links", "breakers"];
// A grid with fewer buses is always shown whole.
const LARGE_GRID_BUSES = 200;
// A page shows several spaces as one, and that is how they are typed.
const plain = (text) => text.toLowerCase().replace(/\s+/g, " ");

export class Network {
  #byName = new Map();
  #neighbours;

  constructor({ model, ...columns }) {
    this.model = model;
    Object.assign(this, columns);
    for (const kind of KINDS) {
      const { element, label } = columns[kind];
      element.forEach((name, row) => {
        if (!this.#byName.has(name)) this.#byName.set(name, { kind, row, element: name, label: label[row] });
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

  /** Return the elements whose name or label holds this text, with exact matches first. */
  search(text) {
    const wanted = plain(text);
    const isExact = (each) => plain(each.element) === wanted || plain(each.label) === wanted;
    const found = [...this.#byName.values()].filter((each) => plain(named(each)).includes(wanted));
    return found.sort((a, b) => isExact(b) - isExact(a));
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
