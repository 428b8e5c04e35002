// What the operator does to the diagram: panning, zooming, pointing and searching. Also its legend.

import { byId, fill, html, onKeys, remPx, setText } from "./dom.js";
import { named } from "./format.js";
import { canTrip, reading, whatIfText } from "./readings.js";

const ZOOM_STEP = 1.5;
const PAN_STEP_REM = 4;
const ZOOM_PER_WHEEL_PIXEL = 0.002;
const ZOOM_PER_WHEEL_LINE = 0.05;
// A pointer that has moved further than this was dragging, and not clicking.
const CLICK_PX = 5;
const MOST_MATCHES = 8;
const LEGENDS = {
  loading: { calm: "under 80%", warning: "80 to 100%", alarm: "over 100%" },
  risk: { calm: "under 5% of the risk", warning: "5 to 25%", alarm: "over 25%" },
};
const SYMBOLS = ["✕ out", "◯ units", "⊗ a unit out", "■ dark", "□ partly shed"];
const RARER_SYMBOLS = { off: "┈ off in the model", switched: "◇ switched" };

/** Connect the diagram's buttons, keys, pointer and search. Both callbacks are given an element. It returns the search. */
export function setUpDiagramTools(diagram, tryOutage, openSubstation) {
  const step = () => PAN_STEP_REM * remPx();
  const zoomIn = () => diagram.zoom(ZOOM_STEP);
  const zoomOut = () => diagram.zoom(1 / ZOOM_STEP);
  const showWhole = () => diagram.showWhole();
  onKeys(byId("canvas"), {
    ArrowLeft: () => diagram.pan(step(), 0),
    ArrowRight: () => diagram.pan(-step(), 0),
    ArrowUp: () => diagram.pan(0, step()),
    ArrowDown: () => diagram.pan(0, -step()),
    "+": zoomIn,
    "=": zoomIn,
    "-": zoomOut,
    0: showWhole,
  });
  byId("zoom-in").onclick = zoomIn;
  byId("zoom-out").onclick = zoomOut;
  byId("whole").onclick = showWhole;
  byId("ask").onclick = () => tryOutage(diagram.selected);
  byId("inside").onclick = () => openSubstation(diagram.selected);
  byId("colouring").onchange = () => {
    diagram.chosenColouring = byId("colouring").value;
    diagram.draw();
  };
  setUpPointer(diagram, tryOutage, openSubstation);
  return setUpSearch(diagram);
}

/** Show the legend, and what is known of the selected element. */
export function showDiagramText(diagram) {
  const lines = Object.entries(LEGENDS[diagram.colouring]).map(([name, text]) => [
    html("i", { class: name }),
    text,
  ]);
  const rarer = Object.entries(RARER_SYMBOLS).filter(([key]) => diagram.frame?.[key].length);
  fill(
    byId("legend"),
    [...lines, ...SYMBOLS, ...rarer.map(([, text]) => text)].map((entry) => html("span", {}, entry)),
  );
  if (byId("colouring").value !== diagram.colouring) byId("colouring").value = diagram.colouring;
  byId("colouring").disabled = !diagram.shares;
  const { selected } = diagram;
  byId("selection").hidden = !selected;
  setText("selected", selected ? reading(diagram, selected) : "");
  byId("ask").hidden = !selected || !canTrip(diagram, selected);
  if (selected) setText("ask", whatIfText(selected));
}

function setUpPointer(diagram, tryOutage, openSubstation) {
  const canvas = byId("canvas");
  let draggedPx = 0;

  function pixelOf(event) {
    const box = byId("view").getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  function zoomByWheel(event) {
    event.preventDefault();
    const rate = event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? ZOOM_PER_WHEEL_PIXEL : ZOOM_PER_WHEEL_LINE;
    diagram.zoom(Math.exp(-event.deltaY * rate), pixelOf(event));
  }

  const elementAt = (event) => diagram.substationAt(pixelOf(event)) ?? diagram.branchAt(pixelOf(event));

  function showHint(element) {
    let invitation = element && canTrip(diagram, element) ? ". Click to try its outage." : "";
    if (element?.kind === "buses") invitation = ". Click for its single-line diagram.";
    setText("pointed", element ? reading(diagram, element) + invitation : "");
    canvas.classList.toggle("pointing", Boolean(element));
  }

  byId("view").addEventListener("wheel", zoomByWheel, { passive: false });
  canvas.onpointerdown = (event) => {
    draggedPx = 0;
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (canvas.hasPointerCapture(event.pointerId)) {
      draggedPx += Math.hypot(event.movementX, event.movementY);
      if (draggedPx >= CLICK_PX) diagram.pan(event.movementX, event.movementY);
    } else {
      showHint(elementAt(event));
    }
  };
  canvas.onpointerleave = () => showHint(null);
  canvas.onclick = (event) => {
    if (draggedPx >= CLICK_PX) return;
    const element = elementAt(event);
    showHint(null);
    if (element?.kind === "buses") {
      openSubstation(element);
    } else if (element && canTrip(diagram, element)) {
      tryOutage(element);
    } else {
      diagram.selected = element;
      diagram.draw();
    }
  };
}

function setUpSearch(diagram) {
  const input = byId("search");
  const matches = byId("matches");

  function clear() {
    const hadFocus = matches.contains(document.activeElement);
    input.value = "";
    showMatches();
    if (hadFocus) input.focus();
  }

  function choose(element) {
    clear();
    diagram.selected = element;
    diagram.goTo([element.element]);
    byId(byId("ask").hidden ? "inside" : "ask").focus();
  }

  function showMatches() {
    const text = input.value.trim();
    const found = text && diagram.network ? diagram.network.search(text) : [];
    const button = (each) => html("button", { onclick: () => choose(each) }, named(each));
    const unlisted = found.length - MOST_MATCHES;
    fill(
      matches,
      found.slice(0, MOST_MATCHES).map(button),
      unlisted > 0 && html("p", {}, `${unlisted} more: type more of the name.`),
      text && !found.length && html("p", {}, diagram.network ? "Nothing has that name." : "The network is not known yet."),
    );
  }

  input.oninput = showMatches;
  onKeys(input, {
    Enter: () => matches.querySelector("button")?.click(),
    ArrowDown: () => matches.querySelector("button")?.focus(),
  });
  onKeys(matches, {
    ArrowDown: () => document.activeElement.nextElementSibling?.focus(),
    ArrowUp: () => (document.activeElement.previousElementSibling ?? input).focus(),
  });
  return { clear, showMatches, isOpen: () => Boolean(input.value) };
}
