// Saves pages as CSV, fetching them a part at a time. A long export may therefore miss changes that
// are made meanwhile.

import { explain, get } from "./api.js";
import { h, patch, save } from "./dom.js";
import { count } from "./format.js";

const PAGES_PER_REQUEST = 10_000;
/** The header's groups of columns. The rules and the contents are saved only if some page has one. */
const HEADER = [
  "name,window,channel,period,offset,slot_duration_us",
  "min_period,on_channel",
  "content,content_base64,media_type",
];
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
 * Joins the header and the fetched rows into one CSV file, without the groups of columns that no page uses.
 * @param {Blob[]} parts Each is a JSON list of rows, and a row has the text of each group of `HEADER`.
 * @param {boolean[]} isUsed For each group, whether to save it.
 */
async function wholeFile(parts, isUsed) {
  /** @param {string[]} row */
  const line = (row) => `${row.filter((_, group) => isUsed[group]).join(",")}\n`;
  const blobs = [new Blob([line(HEADER)])];
  for (const part of parts) {
    /** @type {string[][]} */
    const rows = JSON.parse(await part.text());
    blobs.push(new Blob([rows.map(line).join("")]));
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
    let hasRules = false;
    let hasContents = false;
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
        const rows = pages.map(({ id, name, window, channel, period, offset, min_period, on_channel }) => [
          [csvName(name), window, channel, period, offset, slot_duration_us].join(","),
          [min_period, on_channel].join(","),
          contentCells(byId.get(id)).join(","),
        ]);
        // A browser can keep a blob on disk, so a long export need not fit in the tab's memory.
        parts.push(new Blob([JSON.stringify(rows)]));
        hasRules ||= pages.some((page) => page.min_period || page.on_channel);
        hasContents ||= contents.length > 0;
        saved += pages.length;
        cursor = next_cursor;
      }
      save(await wholeFile(parts, [true, hasRules, hasContents]), "lacecast-pages.csv");
      patch(progress, `Exported ${count(saved, "page")}.`);
    } catch (error) {
      patch(progress, signal.aborted ? "Export cancelled." : explain(error));
    }
    running = undefined;
    patch(button, "Export CSV");
  }

  return h("div", { class: "row" }, progress, button);
}
