// What each provider uses of its limits, for the Activity view.

import { get } from "./api.js";
import { h, patch } from "./dom.js";
import { bytes, count, number, significant } from "./format.js";
import { here } from "./route.js";
import { card, cell, hint, linkButton, table } from "./widgets.js";

/**
 * @typedef {{name: string, prefix: string, pages: number, files: number, bytes: number, uploading_bytes: number,
 *   load: number, used: number, max_load: number | null, max_pages: number | null, max_bytes: number | null}} Provider
 */

/** The most providers that are shown until the user asks for all. */
const ROWS = 10;

/** Fetches the providers, the one that uses the most first. @param {AbortSignal} signal */
export async function loadProviders(signal) {
  /** @type {{providers: Provider[]}} */
  const { providers } = await get("v1/providers", {}, signal);
  return providers.sort((a, b) => b.used - a.used);
}

/**
 * Returns the table of providers, which is hidden if there are none. It is fetched on every refresh, because a reload
 * of the server changes the limits without a new revision.
 * @returns {import("./route.js").Part}
 */
export function providerTable() {
  const element = h("div", { hidden: true });
  return {
    element,
    async refresh({ query, signal }) {
      const providers = await loadProviders(signal);
      const showsAll = query.providers === "all";
      const shown = providers.slice(0, showsAll ? undefined : ROWS);
      element.hidden = !providers.length;
      patch(
        element,
        card(
          "Providers",
          table(["Name", "Prefix", "Used", "Load", "Pages and files", "Bytes"], shown.map(row)),
          h(
            "div",
            { class: "row between" },
            hint("Used is the sum of 1/period, and load is the sum of 1/window. Both are in channels."),
            providers.length > ROWS &&
              (showsAll
                ? linkButton(`Show the largest ${ROWS}`, here({ providers: null }))
                : linkButton(`Show all ${count(providers.length, "provider")}`, here({ providers: "all" }))),
          ),
        ),
      );
    },
  };
}

/** @param {Provider} provider */
function row(provider) {
  const { name, prefix, pages, files, uploading_bytes } = provider;
  return h(
    "tr",
    { "data-key": name },
    h("th", { scope: "row", class: "grow" }, h("a", { href: here({ by: name, cursor: null }) }, name)),
    cell("Prefix", prefix ? h("bdi", { class: "prefix" }, prefix) : h("span", { class: "hint" }, "Every name")),
    cell("Used", significant(provider.used)),
    cell("Load", withLimit(provider.load, provider.max_load, significant)),
    cell("Pages and files", withLimit(pages + files, provider.max_pages, number)),
    cell(
      "Bytes",
      withLimit(provider.bytes, provider.max_bytes, bytes),
      uploading_bytes > 0 && h("small", {}, `${bytes(uploading_bytes)} uploading`),
    ),
  );
}

/**
 * Shows an amount with its limit, if it has one. An amount that has reached its limit is marked.
 * @param {number} amount @param {number | null} limit @param {(value: number) => string} format
 */
const withLimit = (amount, limit, format) =>
  limit === null
    ? format(amount)
    : h("span", { class: amount > 0 && amount >= limit && "warn" }, `${format(amount)} of ${format(limit)}`);
