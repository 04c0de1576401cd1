// A list of pages, with search, sorting, paging and retirement.

import { get } from "./api.js";
import { h, patch } from "./dom.js";
import { exportButton } from "./export.js";
import { comingSlots, count, number, roundingLoss, significant, slotTime } from "./format.js";
import { retire } from "./retire.js";
import { here, perRevision, route, whole } from "./route.js";
import { sortChoice } from "./sorting.js";
import { card, cell, channelLink, hint, listRows, pageLink, pager, slotsAndTime, table } from "./widgets.js";

/** @import { Page, PageList, Query, Status } from "./api.js" */

/** The most requests in one step of a search. The server scans 100,000 pages for each, so a step covers a million. */
const SEARCH_REQUESTS = 10;
const TYPING_PAUSE_MS = 200;
/** The server's sort key for each heading that sorts. @type {Record<string, string>} */
const SORT_KEYS = { Page: "name", Channel: "channel", Window: "window", Period: "period", Rounding: "rounding" };
const HEADINGS = [...Object.keys(SORT_KEYS), "Offset", "Next broadcast", "Action"];

/**
 * Returns the card that lists the live pages.
 * @param {number} [channel] Lists only the pages on this channel. @returns {import("./route.js").Part}
 */
export function pageTable(channel) {
  const search = h("input", { type: "search", placeholder: "Search names", "aria-label": "Search names" });
  const list = h("div", { class: "stack" });
  const outcome = h("p", { role: "status", tabindex: -1 });
  const load = perRevision(findPages);
  const filter = () => ({ channel, search: route().query.search, name: route().query.name });
  /** @type {Map<string, number>} Maps each order and cursor to the cursor before, as the API only pages forward. */
  const before = new Map();
  let typing = 0;
  const order = sortChoice("sort", Object.keys(SORT_KEYS), "cursor");

  search.oninput = () => {
    list.ariaBusy = "true";
    clearTimeout(typing);
    typing = setTimeout(() => {
      typing = 0;
      before.clear();
      if (search.isConnected) location.replace(here({ search: search.value, name: null, cursor: null }));
    }, TYPING_PAUSE_MS);
  };

  /** @param {Page} page @param {Status} status */
  function row(page, status) {
    const next = comingSlots(page, status, 1).at(0);
    return h(
      "tr",
      { "data-key": page.id, class: "brief" },
      h("th", { scope: "row", class: "grow" }, pageLink(page)),
      cell("Channel", channelLink(page.channel)),
      cell("Window", ...slotsAndTime(page.window, status)),
      cell("Period", ...slotsAndTime(page.period, status)),
      cell("Rounding", significant(roundingLoss(page)), h("small", {}, "of a channel")),
      cell("Offset", number(page.offset)),
      cell(
        "Next broadcast",
        next === undefined
          ? "none before its end"
          : h("span", { class: "next", title: `Slot ${next}` }, `in ${slotTime(next - status.current_slot, status)}`),
      ),
      h(
        "td",
        {},
        h(
          "button",
          { type: "button", "aria-label": `Retire ${page.name}`, onclick: () => retire(page, outcome) },
          "Retire",
        ),
      ),
    );
  }

  return {
    element: card("Live pages", h("div", { class: "row between" }, search, exportButton(filter)), outcome, list),
    async refresh(context) {
      const { query, status } = context;
      const text = route().query.search ?? route().query.name ?? "";
      if (!typing && search.value !== text) search.value = text;
      const cursor = whole(query.cursor);
      const chosen = order.chosen();
      const sort = chosen && `${chosen.sign < 0 ? "-" : ""}${SORT_KEYS[chosen.heading]}`;
      const { pages, next_cursor } = await load(context, { ...filter(), sort }, cursor, listRows());
      list.dataset.sort = chosen?.heading ?? "";
      if (!typing) list.ariaBusy = null;
      if (next_cursor) before.set(`${sort} ${next_cursor}`, cursor);
      const none = next_cursor
        ? "No match so far; choose Next to search on."
        : text
          ? "No page matches."
          : status.files
            ? ["No pages. The files on air are under ", h("a", { href: "#/files" }, "Files"), "."]
            : "No pages here.";
      const total = text || channel || pages.length === status.pages ? "" : ` of ${number(status.pages)}`;
      const links = pager(
        pages.length ? `Showing ${count(pages.length, "page")}${total}` : "",
        cursor > 0 && here({ cursor: before.get(`${sort} ${cursor}`) }),
        next_cursor !== null && here({ cursor: next_cursor }),
      );
      const drawn = pages.map((page) => row(page, status));
      patch(list, drawn.length ? table(HEADINGS.map(order.heading), drawn) : hint(none), links);
    },
  };
}

/**
 * Fetches up to `most` pages that match `filter`, from `cursor` on, in at most SEARCH_REQUESTS requests.
 * @param {import("./route.js").Context} context @param {Query} filter @param {number} cursor @param {number} most
 */
async function findPages({ signal }, filter, cursor, most) {
  /** @type {PageList} */
  const found = { pages: [], next_cursor: String(cursor) };
  for (let asked = 0; asked < SEARCH_REQUESTS && found.next_cursor && found.pages.length < most; asked++) {
    /** @type {PageList} */
    const more = await get(
      "v1/pages",
      { ...filter, cursor: found.next_cursor, limit: most - found.pages.length },
      signal,
    );
    found.pages.push(...more.pages);
    found.next_cursor = more.next_cursor;
  }
  return found;
}
