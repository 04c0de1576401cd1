// The card that offers to compact the schedule, and shows how many channels that frees and pages it replaces.

import { get, json, request } from "./api.js";
import { ask } from "./dialog.js";
import { h, patch } from "./dom.js";
import { count, dateTime, number } from "./format.js";
import { attempt, card } from "./widgets.js";

/** @typedef {{channels_before: number, channels_after: number, replaced: number, done_at: string}} Round */

/** The shortest time between two previews of a compaction. Each costs the server a search. */
const PREVIEW_EVERY_MS = 10_000;

/** @returns {import("./route.js").Part} */
export function compactionOffer() {
  const offer = h("div");
  const outcome = h("p", { role: "status", tabindex: -1 });
  let previewed = { revision: -1, at: -Infinity };

  /** @param {Round} round */
  async function compact({ replaced }) {
    const warning = `${count(replaced, "page")} will be replaced by successors with new ids, on other channels. No name is away for longer than its window.`;
    if (!(await ask("Compact the schedule?", "Compact", h("p", {}, warning)))) return;
    await attempt(outcome, async () => {
      /** @type {Round} */
      const round = await request("v1/compact", { method: "POST", body: json({}) });
      previewed = { revision: -1, at: -Infinity };
      return [
        `Replaced ${count(round.replaced, "page")}. From ${dateTime(round.done_at)}, the schedule takes ${count(round.channels_after, "channel")}.`,
      ];
    });
    outcome.focus();
  }

  /** @param {Round} round */
  const offered = (round) =>
    card(
      "Channels can be given back",
      h(
        "div",
        { class: "row between" },
        h(
          "p",
          {},
          `Compaction would go from ${number(round.channels_before)} to ${count(round.channels_after, "channel")}, by replacing ${count(round.replaced, "page")}.`,
        ),
        h("button", { type: "button", class: "primary", onclick: () => compact(round) }, "Compact…"),
      ),
    );

  const element = h("div", { class: "stack", hidden: true }, outcome, offer);
  return {
    element,
    async refresh({ status, signal }) {
      if (status.channels <= status.min_channels) patch(offer);
      else if (status.revision !== previewed.revision && performance.now() - previewed.at > PREVIEW_EVERY_MS) {
        // It is only an offer, so a server that is too busy to make it is no error.
        /** @type {Round | null} */
        const round = await get("v1/compact", {}, signal).catch(() => null);
        signal.throwIfAborted();
        previewed = { revision: round ? status.revision : -1, at: performance.now() };
        patch(offer, round && round.replaced > 0 && offered(round));
      }
      offer.hidden = !offer.hasChildNodes();
      element.hidden = offer.hidden && !outcome.hasChildNodes();
    },
  };
}
