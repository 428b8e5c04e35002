// Numbers, times and names, written for an operator.

const MOST_NAMES = 3;

/** Return a number with significant figures, so that a calm grid's small risk does not read as zero. */
export function figure(value, digits = 3) {
  const size = Math.abs(value);
  if (size && size < 1e-7) return value.toExponential(1);
  const precision =
    size >= 10 ** digits ? { maximumFractionDigits: 0 } : { maximumSignificantDigits: digits };
  return value.toLocaleString("en-US", precision);
}

export const mw = (value) => `${figure(value)} MW`;
export const money = (value) => `${figure(value)} ¤`;
export const interval = ([low, high]) => `${figure(low)} to ${mw(high)}`;
export const named = ({ element, label }) =>
  label === element || element.startsWith("common-mode:") ? label : `${label} (${element})`;
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const counted = (count, one, many = `${one}s`) => `${count} ${count === 1 ? one : many}`;

/** Return a loading in percent. A slight overload keeps a decimal, so that it does not read as 100%. */
export function percent(loading) {
  const isSlightOverload = loading > 1.0005 && loading < 1.005;
  return `${(100 * loading).toFixed(isSlightOverload ? 1 : 0)}%`;
}

/** Return a set-point, or with `signDisplay` a change of one, to a tenth of a MW. */
export function setPoint(value, signDisplay = "auto") {
  const format = { minimumFractionDigits: 1, maximumFractionDigits: 1, signDisplay };
  return `${value.toLocaleString("en-US", format)} MW`;
}

export function chance(probability) {
  if (probability >= 1e-3 || !probability) return `${figure(100 * probability, 2)}%`;
  return `1 in ${figure(Number((1 / probability).toPrecision(2)))}`;
}

export function duration(seconds) {
  if (seconds < 100) return `${Math.max(Math.round(seconds), 0)} s`;
  if (seconds < 6000) return `${Math.round(seconds / 60)} min`;
  return `${figure(seconds / 3600, 2)} h`;
}

/** Return a Unix time as the time of day, in the browser's time zone. */
export const timeOfDay = (seconds) => new Date(1000 * seconds).toLocaleTimeString("en-GB");

export function dateAndTime(seconds) {
  return new Date(1000 * seconds).toLocaleString("en-GB", { dateStyle: "medium", timeStyle: "long" });
}

/** Return the names of the first few elements, and how many more there are. */
export function labels(elements) {
  const first = elements.slice(0, MOST_NAMES).map(named);
  const more = elements.length > MOST_NAMES ? ` and ${elements.length - MOST_NAMES} more` : "";
  return first.join(", ") + more;
}

/** Return one change in a cascade in words. It is a moment of a timeline, or a frame. */
export function change({ what, elements, near, schemes = [] }) {
  const words = {
    present: "the start",
    outage: `${labels(elements)} ${elements.length > 1 ? "trip together" : "trips"}`,
    relays: `relays open ${labels(elements)}`,
    scheme: schemes.map((name) => `the scheme ${name} acts`).join(" and "),
    voltage: `the voltage fails near ${near?.label}`,
    plan: "the plan's switching",
    redispatch: "re-dispatch",
    load: "the load changes",
  };
  return words[what];
}

/** Return the risk without and with an action. The first is the header's, and not the advice's own estimate. */
export function riskChange(live, { risk_mw }) {
  return live ? `Risk ${figure(live.risk.loss_mw.estimate)} → ${mw(risk_mw)}` : `Risk ${mw(risk_mw)}`;
}

export const partsOf = ({ uncontrolled_mw, shedding_mw }) =>
  `${figure(uncontrolled_mw, 2)} MW cut off, ${figure(shedding_mw, 2)} MW shed`;

function ratesOf({ background, at_limit }) {
  if (background === at_limit) return `${background} rates`;
  return `${background} background rates, ${at_limit} rate at the limit`;
}

/** Return the model that a result was worked out in: its profile, and what its flows and rates rest on. */
export function modelOf({ profile, flow_source, rate_source }) {
  const flows = {
    dc: "plain DC flows",
    ac: "flows from AC",
    measured: "measured flows",
    mixed: "flows of mixed sources",
  };
  const rates = rate_source ? `, ${ratesOf(rate_source)}` : "";
  return `${profile} profile, ${flows[flow_source]}${rates}`;
}
