// The overview's short lists of the pages and providers that take the most, and the pages that lose the most.

import { get } from "./api.js";
import { h, patch } from "./dom.js";
import { pagesAndFiles, roundingLoss, significant, slotTime } from "./format.js";
import { loadProviders } from "./providers.js";
import { perRevision } from "./route.js";
import { hint, isPhone, pageLink } from "./widgets.js";

/**
 * @import { Page, PageList } from "./api.js"
 * @typedef {{name: HTMLElement, detail: string, channels: number}} Row
 */

/** The shortest time between two fetches of the lists. Each list makes the server scan every page. */
const FETCH_EVERY_MS = 5000;

/** @returns {import("./route.js").Part} */
export function rankings() {
  const element = h("section", { class: "card rankings", "aria-label": "What takes the room" });
  const load = perRevision(
    ({ signal }, /** @type {number} */ most) =>
      Promise.all([
        topPages("-share", (page) => 1 / page.period, most, signal),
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
  const { pages } = await list({ sort, with_files: true, limit: most });
  const totals = pages.map(async (page) => {
    const parts = page.file ? (await list({ file: page.file, limit: 10_000 })).pages : [page];
    return { page, channels: parts.reduce((sum, part) => sum + measure(part), 0) };
  });
  return (await Promise.all(totals)).filter(({ channels }) => channels > 0);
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
      : hint("None."),
  );
