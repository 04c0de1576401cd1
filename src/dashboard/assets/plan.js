// The "What if" view: how many channels each algorithm needs for a list of pages.

import { explain, json, request, withQuery } from "./api.js";
import { h, patch } from "./dom.js";
import { count, number } from "./format.js";
import { listInput, readingNote } from "./list-input.js";
import { route } from "./route.js";
import { bars, card, hint } from "./widgets.js";

/**
 * @typedef {{algorithm: string, channels: number, schedule: boolean}} Result
 * @typedef {{pages: number, load: number, min_channels: number, results: Result[],
 *   reading?: import("./list-input.js").Reading}} Plan
 */

/** The longest list that is put in the URL, so that the comparison can be shared as a link. */
const MAX_SHARED_CHARACTERS = 2000;

/** @returns {import("./route.js").View} */
export function planView() {
  const list = listInput("CSV, a workbook, JSON, a Markdown table or a bare list of windows, in slots or as times.");
  const live = h("input", { type: "checkbox" });
  const results = h(
    "div",
    { "aria-live": "polite" },
    card(
      "Channels needed",
      hint("Give a list, take the live pages, or both. Each algorithm starts afresh, and nothing on air changes."),
    ),
  );
  const form = h(
    "form",
    { class: "stack" },
    list.element,
    h("label", { class: "row" }, live, "Start with the live pages"),
    h("button", { class: "primary" }, "Compare"),
  );
  let policy = "";
  /** The address that the form was last filled from, or saved to. */
  let address = "";

  form.onsubmit = (event) => {
    event.preventDefault();
    void compare();
  };

  async function compare() {
    if (form.ariaBusy) return;
    const [text, body] = [list.text(), list.body()];
    const isEmpty = !body && !live.checked;
    list.blame(isEmpty ? "Give a list or a file, or start with the live pages." : "");
    if (isEmpty) return;
    const query = { live: live.checked, ...list.query() };
    const shared = body === text && text.length <= MAX_SHARED_CHARACTERS;
    history.replaceState(null, "", withQuery("#/plan", shared ? { ...query, list: text } : {}));
    address = location.hash;
    form.ariaBusy = "true";
    patch(results, card("Channels needed", hint("Comparing…"), h("progress")));
    try {
      const plan = await request(withQuery("v1/plan", query), { method: "POST", body: body || json({ pages: [] }) });
      patch(results, chart(plan, policy));
    } catch (error) {
      patch(results, card("Channels needed", hint("No result.")));
      list.blame(explain(error));
    }
    form.ariaBusy = null;
  }

  return {
    title: "What if",
    element: h("div", { class: "plan" }, card("Pages to plan", form), results),
    async refresh({ status }) {
      policy = status.policy;
      const { query } = route();
      if (address === location.hash || form.ariaBusy) return;
      address = location.hash;
      if (!query.list && !query.live) return;
      form.reset();
      list.fill(query);
      live.checked = query.live === "true";
      void compare();
    },
  };
}

/** Returns the card that compares the algorithms' channel counts. @param {Plan} plan @param {string} policy */
function chart({ pages, load, min_channels, results, reading }, policy) {
  const most = Math.max(1, ...results.map((result) => result.channels));
  /** @param {boolean} schedule */
  const group = (schedule) =>
    bars(
      results
        .filter((result) => result.schedule === schedule)
        .sort((a, b) => a.channels - b.channels)
        .map((result) => ({
          label: result.algorithm === policy ? `${policy} (in use)` : result.algorithm,
          value: result.channels,
          look: schedule ? "asked" : "plain",
          note: result.channels === min_channels ? "= H" : `H + ${number(result.channels - min_channels)}`,
        })),
      most,
      min_channels,
    );
  return card(
    "Channels needed",
    h(
      "p",
      {},
      `${count(pages, "page")}, with a load of ${number(load)}. No schedule takes fewer than `,
      h("b", {}, `H = ${count(min_channels, "channel")}`),
      ", the dashed line.",
    ),
    readingNote(reading),
    h("h3", {}, "Schedules"),
    group(true),
    h("h3", {}, "Bin packing"),
    hint("These count bandwidth only, and give no schedule."),
    group(false),
  );
}
