// The actions of a plan, in words: as an instruction, and as a mark on the diagram.

import { bold } from "./dom.js";
import { figure, mw, named, setPoint } from "./format.js";

/** Return an action as an instruction. `labelOf` gives the label of an element's name. */
export function instruction(action, labelOf) {
  const name = named(action);
  switch (action.kind) {
    case "open":
      return [bold("Open "), name];
    case "close":
      return [bold("Close "), name];
    case "split": {
      if (action.switches?.length) return [bold("Split "), name];
      const moved = action.moved.map((element) => named({ element, label: labelOf(element) }));
      return [bold("Split "), `${name}, with ${moved.join(", ")} on the second busbar`];
    }
    case "shift": {
      const tap = action.to_tap === null ? "" : `, which is tap ${action.to_tap}`;
      return [bold("Set "), `${name} from ${figure(action.from_deg)}° to ${figure(action.to_deg)}°${tap}`];
    }
    case "voltage":
      return [
        bold("Set the voltage of "),
        `${name} from ${action.from_pu.toFixed(3)} to ${action.to_pu.toFixed(3)} p.u.`,
      ];
    case "tap":
      return [bold("Set "), `${name} from tap ${action.from_step} to tap ${action.to_step}`];
    case "shunt":
      return [bold("Set "), `${name} from step ${action.from_step} to step ${action.to_step}`];
    case "trip":
      return [bold("Shut down "), `${name}, from ${setPoint(action.from_mw)}`];
    case "shed":
      return [bold("Shed "), `${setPoint(action.from_mw - action.to_mw)} of ${name}`];
    default:
      return [
        bold(`${verbOf(action)} `),
        `${name} from ${setPoint(action.from_mw)} to ${setPoint(action.to_mw)}`,
      ];
  }
}

/** Return the verb for a change of power. A re-dispatched load feeds in, so its demand is negative. */
function verbOf({ kind, element, from_mw, to_mw }) {
  if (kind === "dc" || element.startsWith("load:")) return "Set";
  return to_mw > from_mw ? "Raise" : "Lower";
}

/** Return a short word for the diagram's mark on an action's element. */
export function markOf(action) {
  const changeMw = action.to_mw - action.from_mw;
  const marks = {
    open: () => "OPEN",
    close: () => "CLOSE",
    split: () => "SPLIT",
    shift: () => `SET ${figure(action.to_deg)}°`,
    dc: () => `SET ${mw(action.to_mw)}`,
    voltage: () => `SET ${action.to_pu.toFixed(3)} p.u.`,
    tap: () => `TAP ${action.to_step}`,
    shunt: () => `STEP ${action.to_step}`,
    trip: () => "SHUT DOWN",
    shed: () => `SHED ${mw(-changeMw)}`,
    redispatch: () => `${verbOf(action) === "Raise" ? "▲" : "▼"} ${figure(Math.abs(changeMw), 2)} MW`,
  };
  return { element: action.element, text: marks[action.kind]() };
}
