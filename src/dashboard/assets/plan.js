// The "What if" view: how many channels each algorithm needs for a list of pages.

import { explain, json, request, withQuery } from "./api.js";
import { h, patch } from "./dom.js";
import { count, number } from "./format.js";
import { listInput, readingNote } from "./list-input.js";
import { route } from "./route.js";
import { card, hint, width } from "./widgets.js";

/**
 * @typedef {{algorithm: string, channels: number, schedule: boolean}} Result
 * @typedef {{pages: number, load: number, min_channels: number, results: Result[], max_channels?: number,
 *   on_live_schedule?: {channels: number, refusal: string | null},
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
      patch(results, chart(plan, policy, Boolean(body)));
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

/**
 * Returns the paragraph that says whether the listed pages fit on the running schedule, if the server tried that.
 * @param {Plan} plan @param {boolean} hasList
 */
function verdict({ on_live_schedule: live, max_channels }, hasList) {
  if (!live) return null;
  if (live.refusal) {
    const lead = h("b", { class: "bad" }, "As new pages, these do not fit on the running schedule.");
    return h("p", {}, lead, ` ${explain(live.refusal)}`);
  }
  const channels = max_channels
    ? `${number(live.channels)} of the ${count(max_channels, "channel")} allowed`
    : count(live.channels, "channel");
  if (!hasList) return h("p", {}, h("b", {}, `The running schedule takes ${channels}.`));
  const lead = h("b", { class: "good" }, "As new pages, these fit on the running schedule.");
  return h("p", {}, lead, ` It would then take ${channels}.`);
}

/**
 * Returns the card that compares the algorithms' channel counts.
 * @param {Plan} plan @param {string} policy @param {boolean} hasList
 */
function chart(plan, policy, hasList) {
  const { pages, load, min_channels, max_channels: limit = Infinity, results, reading } = plan;
  const longest = Math.max(1, ...results.map((result) => result.channels));
  // A distant limit is left off the scale, so that it does not squash the bars.
  const isLimitDrawn = limit <= 4 * longest;
  const most = Math.max(longest, isLimitDrawn ? limit : 0);
  /** @param {Result} result */
  function bar({ algorithm, channels, schedule }) {
    const above = channels === min_channels ? "= H" : `H + ${number(channels - min_channels)}`;
    const track = h(
      "div",
      { class: "track" },
      h("span", { class: schedule && channels <= limit ? "asked" : "plain", style: width(channels / most) }),
      h("i", { class: "minimum", style: width(min_channels / most) }),
      isLimitDrawn && h("i", { class: "limit", style: width(limit / most) }),
    );
    const note = channels > limit ? h("small", { class: "bad" }, "Over limit") : h("small", {}, above);
    return h(
      "div",
      {},
      h("dt", {}, algorithm === policy ? `${policy} (in use)` : algorithm),
      h("dd", {}, track, h("b", {}, number(channels)), note),
    );
  }
  const fewestFirst = [...results].sort((a, b) => a.channels - b.channels);
  /** @param {boolean} schedule */
  const group = (schedule) =>
    h("dl", { class: "bars" }, fewestFirst.filter((result) => result.schedule === schedule).map(bar));
  return card(
    "Channels needed",
    verdict(plan, hasList),
    h(
      "p",
      {},
      `${count(pages, "page")}, with a load of ${number(load)}. No schedule takes fewer than `,
      h("b", {}, `H = ${count(min_channels, "channel")}`),
      ", the dashed line.",
      limit < Infinity && ` The limit is ${number(limit)}${isLimitDrawn ? ", the solid line" : ""}.`,
    ),
    readingNote(reading),
    h("h3", {}, "Schedules, each made afresh"),
    group(true),
    h("h3", {}, "Bin packing"),
    hint("These count bandwidth only, and give no schedule."),
    group(false),
  );
}
