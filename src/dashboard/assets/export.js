// Saves pages as CSV, fetching them a part at a time.

import { explain, get } from "./api.js";
import { h, patch, save } from "./dom.js";
import { count } from "./format.js";

const PAGES_PER_REQUEST = 10_000;
const COLUMNS = "name,window,channel,period,offset,slot_duration_us";
/** Matches text that a spreadsheet could run as a formula. */
const FORMULA = /^[' ]*[=+\-@]/;

/** @param {string} text */
const quoted = (text) => `"${text.replaceAll('"', '""')}"`;

/**
 * Escapes a name as a CSV cell. A leading `'` stops a spreadsheet from running it as a formula.
 * @param {string} name
 */
function csvName(name) {
  const text = FORMULA.test(name) ? `'${name}` : name;
  return /[",]|^\s|\s$/.test(text) ? quoted(text) : text;
}

/**
 * Returns a page's cells for `content`, `content_base64` and `media_type`. Plain text goes in the first, and anything
 * that a spreadsheet could corrupt goes in the second.
 * @param {import("./api.js").PageContent} [content]
 */
function contentCells(content) {
  if (!content) return ["", "", ""];
  const bytes = Uint8Array.from(atob(content.content_base64), (letter) => letter.charCodeAt(0));
  const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(bytes);
  const isPlain = /\S/.test(text) && !/(?!\n)[\p{Cc}\ufeff\ufffd]/u.test(text) && !FORMULA.test(text.trimStart());
  // Base64 can start with a plus sign too, and spaces around a cell are not read back.
  const encoded = content.content_base64.replace(/^\+/, " +");
  return [isPlain ? quoted(text) : "", isPlain ? "" : encoded, csvName(content.media_type)];
}

/**
 * Joins the header and the fetched rows into one CSV file, with content columns only if some page has content.
 * @param {{lines: Blob, hasContents: boolean}[]} parts
 */
async function wholeFile(parts) {
  if (!parts.some((part) => part.hasContents)) return new Blob([`${COLUMNS}\n`, ...parts.map((part) => part.lines)]);
  const blobs = [new Blob([`${COLUMNS},content,content_base64,media_type\n`])];
  for (const { lines, hasContents } of parts) {
    blobs.push(hasContents ? lines : new Blob([(await lines.text()).replaceAll("\n", ",,,\n")]));
  }
  return new Blob(blobs);
}

/**
 * Returns the button that exports pages as CSV, with its progress text.
 * @param {() => import("./api.js").Query} filter Which pages to save.
 */
export function exportButton(filter) {
  const progress = h("span", { class: "hint", role: "status" });
  const button = h("button", { type: "button", onclick: () => (running ? running.abort() : run()) }, "Export CSV");
  /** @type {AbortController | undefined} */
  let running;

  async function run() {
    const { signal } = (running = new AbortController());
    const query = { ...filter(), limit: PAGES_PER_REQUEST, content: true };
    const parts = [];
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
        const {
          pages,
          next_cursor,
          slot_duration_us,
          contents = [],
        } = await get("v1/pages", { ...query, cursor }, signal);
        const byId = new Map(contents.map((content) => [content.id, content]));
        const lines = pages.map(({ id, name, window, channel, period, offset }) => {
          const cells = [csvName(name), window, channel, period, offset, slot_duration_us];
          return `${byId.size ? [...cells, ...contentCells(byId.get(id))] : cells}\n`;
        });
        parts.push({ lines: new Blob([lines.join("")]), hasContents: byId.size > 0 });
        saved += pages.length;
        cursor = next_cursor;
      }
      save(await wholeFile(parts), "lacecast-pages.csv");
      patch(progress, `Exported ${count(saved, "page")}.`);
    } catch (error) {
      patch(progress, signal.aborted ? "Export cancelled." : explain(error));
    }
    running = undefined;
    patch(button, "Export CSV");
  }

  return h("div", { class: "row" }, progress, button);
}
