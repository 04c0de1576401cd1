// Saves pages as CSV, fetching them a part at a time.

import { explain, get } from "./api.js";
import { h, patch } from "./dom.js";
import { count } from "./format.js";

const PAGES_A_REQUEST = 10_000;

/** A leading `'` stops a spreadsheet from running the name as a formula. @param {string} name */
function csvName(name) {
  const text = /^[' ]*[=+\-@]/.test(name) ? `'${name}` : name;
  return /[",]|^\s|\s$/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

/** @param {() => import("./api.js").Query} filter Which pages to save. */
export function exportButton(filter) {
  const progress = h("span", { class: "hint", role: "status" });
  const button = h("button", { type: "button", onclick: () => (running ? running.abort() : run()) }, "Export CSV");
  /** @type {AbortController | undefined} */
  let running;

  async function run() {
    const { signal } = (running = new AbortController());
    const query = { ...filter(), limit: PAGES_A_REQUEST };
    const parts = [new Blob(["name,window,channel,period,offset,slot_duration_us\n"])];
    let saved = 0;
    patch(button, "Cancel export");
    try {
      /** @type {string | null} */
      let cursor = "0";
      while (cursor) {
        // Leaving the view takes the Cancel button away, so it cancels too.
        if (!button.isConnected) running.abort();
        patch(progress, `${count(saved, "page")} so far…`);
        /** @type {import("./api.js").PageList} */
        const { pages, next_cursor, slot_duration_us } = await get("v1/pages", { ...query, cursor }, signal);
        const lines = pages.map(
          (page) => `${[csvName(page.name), page.window, page.channel, page.period, page.offset, slot_duration_us]}\n`,
        );
        parts.push(new Blob([lines.join("")]));
        saved += pages.length;
        cursor = next_cursor;
      }
      const href = URL.createObjectURL(new Blob(parts, { type: "text/csv" }));
      h("a", { href, download: "lacecast-pages.csv" }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
      patch(progress, `Exported ${count(saved, "page")}.`);
    } catch (error) {
      patch(progress, signal.aborted ? "Export cancelled." : explain(error));
    }
    running = undefined;
    patch(button, "Export CSV");
  }

  return h("div", { class: "row" }, progress, button);
}
