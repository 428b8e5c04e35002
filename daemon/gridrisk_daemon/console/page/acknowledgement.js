// Acknowledging an alarm. The daemon holds the acknowledgement, so that the wall shows what a desk has done.

import { ask, consoleRoute, pause } from "./daemon.js";
import { byId, rescueFocus, setText } from "./dom.js";
import { timeOfDay } from "./format.js";

const ASK_EVERY_MS = 1000;
const FIRST_ASK_MS = 50;

const isRaised = ({ risk, fault }) => !fault && Boolean(risk) && risk.level !== "normal";

export class Acknowledgement {
  #connection;
  #timeS = null;
  #refusal = "";
  // An answer to a question from before the last click is out of date.
  #clicks = 0;
  #hasAsked = false;

  constructor(connection) {
    this.#connection = connection;
    byId("acknowledge").onclick = () => this.#give();
    this.#follow();
  }

  show() {
    const raised = isRaised(this.#connection.state);
    if (!raised) {
      this.#timeS = null;
      this.#refusal = "";
    }
    const isWanted = raised && this.#hasAsked && this.#timeS === null;
    document.body.classList.toggle("unacknowledged", isWanted);
    byId("acknowledge").hidden = !isWanted;
    setText(
      "acknowledged",
      this.#timeS === null ? this.#refusal : `✓ Acknowledged ${timeOfDay(this.#timeS)}`,
    );
  }

  async #give() {
    const { grid, risk } = this.#connection.state;
    const overloads = risk.overloads.map((overload) => overload.element);
    const seen = { level: risk.level, outages: risk.outages, overloads };
    try {
      const answer = await ask(consoleRoute(grid, "acknowledgement"), seen);
      this.#timeS = answer.time_s;
      this.#refusal = "";
    } catch {
      this.#refusal = "Failed: try again";
    }
    this.#clicks += 1;
    this.show();
    rescueFocus(byId("acknowledged"));
  }

  async #follow() {
    for (;;) {
      const { state } = this.#connection;
      const clicks = this.#clicks;
      const hasRisk = Boolean(state.risk);
      if (isRaised(state)) {
        const answer = await ask(consoleRoute(state.grid, "acknowledgement")).catch(() => null);
        if (clicks === this.#clicks) this.#timeS = answer?.time_s ?? null;
      }
      this.#hasAsked ||= hasRisk;
      this.show();
      await pause(this.#hasAsked ? ASK_EVERY_MS : FIRST_ASK_MS);
    }
  }
}
