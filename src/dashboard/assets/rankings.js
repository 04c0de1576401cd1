// The overview's short lists of the pages and providers that take the most, and the pages that lose the most.

import { get } from "./api.js";
import { h, patch } from "./dom.js";
import { pagesAndFiles, roundingLoss, significant, slotTime } from "./format.js";
import { loadProviders } from "./providers.js";
import { perRevision } from "./route.js";
import { isPhone, pageLink, shownId } from "./widgets.js";

/**
 * @import { Page, PageList } from "./api.js"
 * @typedef {{name: HTMLElement, detail: string, channels: number}} Row
 */

/** How many pages are fetched for a list. That is more than are shown, because a file's strands make one row. */
const CANDIDATES = 50;
/** The shortest time between two fetches of the lists. Each list makes the server scan every page. */
const FETCH_EVERY_MS = 5000;

/** @returns {import("./route.js").Part} */
export function rankings() {
  const element = h("section", { class: "card rankings", "aria-label": "What takes the room" });
  const load = perRevision(
    ({ signal }, /** @type {number} */ most) =>
      Promise.all([
        topPages("period", (page) => 1 / page.period, most, signal),
        topPages("-rounding", roundingLoss, most, signal),
        loadProviders(signal),
      ]),
    FETCH_EVERY_MS,
  );
  return {
    element,
    async refresh(context) {
      const most = isPhone() ? 3 : 5;
      const [largest, rounded, providers] = await load(context, most);
      const time = (/** @type {number} */ slots) => slotTime(slots, context.status);
      /** @param {typeof largest} ranked @param {(page: Page) => string} describe */
      const pageRows = (ranked, describe) =>
        ranked.map(({ page, channels }) => ({
          name: pageLink(page),
          detail: page.file ? "file" : describe(page),
          channels,
        }));
      const providerRows = providers.slice(0, most).map(({ name, pages, files, used }) => ({
        name: h("bdi", {}, name),
        detail: pagesAndFiles(pages, files),
        channels: used,
      }));
      const largestRows = pageRows(largest, (page) => `every ${time(page.period)}`);
      const roundedRows = pageRows(rounded, (page) => `${time(page.window)} → ${time(page.period)}`);
      patch(
        element,
        ranking("Pages that take the most", "#/pages?sort=period", largestRows),
        providers.length > 0 && ranking("Providers that take the most", "#/activity", providerRows),
        ranking("Most lost to rounding", "#/pages?sort=-rounding", roundedRows),
      );
    },
  };
}

/**
 * Fetches the `most` pages and files with the largest measure above zero. A file's measure is the sum over its strands.
 * @param {string} sort The server's name for the order. @param {(page: Page) => number} measure In channels.
 * @param {number} most @param {AbortSignal} signal
 */
async function topPages(sort, measure, most, signal) {
  /** @param {import("./api.js").Query} query @returns {Promise<PageList>} */
  const list = (query) => get("v1/pages", query, signal);
  /** @param {Page[]} pages */
  const total = (pages) => ({ page: pages[0], channels: pages.reduce((sum, page) => sum + measure(page), 0) });
  /** @param {ReturnType<typeof total>[]} totals */
  const top = (totals) => totals.sort((a, b) => b.channels - a.channels).slice(0, most);

  const { pages } = await list({ sort, strands: true, limit: CANDIDATES });
  const ids = [...new Set(pages.filter((page) => measure(page) > 0).map(shownId))];
  const leaders = top(ids.map((id) => total(pages.filter((page) => shownId(page) === id))));
  if (pages.length < CANDIDATES) return leaders;
  // A file's thinner strands may be beyond the candidates. A file that has just been replaced may have none left.
  const completed = leaders.map(async (leader) => {
    const strands = leader.page.file ? (await list({ file: leader.page.file, limit: 10_000 })).pages : [];
    return strands.length ? total(strands) : leader;
  });
  return top(await Promise.all(completed));
}

/**
 * Returns one list, under a title that links to the full table.
 * @param {string} title @param {string} href @param {Row[]} rows
 */
const ranking = (title, href, rows) =>
  h(
    "section",
    { "aria-label": title },
    h("div", { class: "row between" }, h("h2", {}, h("a", { href }, title)), h("small", {}, "Channels")),
    rows.length
      ? h(
          "ol",
          {},
          rows.map((row) => h("li", {}, row.name, h("small", {}, row.detail), h("b", {}, significant(row.channels)))),
        )
      : h("p", { class: "hint" }, "None."),
  );
