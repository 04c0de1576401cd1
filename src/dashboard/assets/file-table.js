// A list of files, with search, sorting and paging.

import { get } from "./api.js";
import { h, patch } from "./dom.js";
import { fileActions } from "./file-actions.js";
import { bitRate, bytes, count, number, percent, slotTime } from "./format.js";
import { here, perRevision, route } from "./route.js";
import { sorting } from "./sorting.js";
import { card, cell, hint, listRows, pager, table } from "./widgets.js";

/** @import { FileRecord, Status } from "./api.js" */

/** The most files that are fetched for sorting, which the browser does. */
const SORTED_ROWS = 10_000;
const HEADINGS = ["Path", "Size", "Window", "Share of the link", "Version"];

/**
 * Returns the link's capacity in channels: the limit if there is one, or else the number in use.
 * @param {Status} status
 */
export const linkChannels = (status) => status.max_channels ?? Math.max(1, status.channels);

/** @param {FileRecord} file @param {Status} status */
function cells(file, status) {
  const left = file.complete_slot - status.current_slot;
  return [
    h("th", { scope: "row", class: "grow" }, h("bdi", {}, file.path)),
    cell("Size", bytes(file.size), file.sent_size < file.size && h("small", {}, `${bytes(file.sent_size)} in gzip`)),
    cell("Window", slotTime(file.window, status), file.loss > 0 && h("small", {}, `at ${percent(file.loss)} loss`)),
    cell("Share of the link", percent(file.share / linkChannels(status)), h("small", {}, bitRate(file.share, status))),
    cell(
      "Version",
      number(file.version),
      left > 0 &&
        h(
          "small",
          { title: "A receiver may not have this version until its first window is over." },
          `first window: ${slotTime(left, status)} left`,
        ),
    ),
  ];
}

/**
 * Returns the card that lists the files on air.
 * @param {number} [channel] If given, only the files on this channel are listed.
 * @param {import("./upload.js").Uploader} [upload] If given, each row has buttons that change its file.
 * @returns {import("./route.js").Part}
 */
export function fileTable(channel, upload) {
  const search = h("input", {
    type: "search",
    placeholder: "Paths that start with",
    "aria-label": "Paths that start with",
  });
  const list = h("div", { class: "stack" });
  /** @type {Map<string, string | undefined>} Maps each cursor to the one before, as the API only pages forward. */
  const before = new Map();
  const load = perRevision(({ signal }, /** @type {import("./api.js").Query} */ query) =>
    get("v1/files", query, signal),
  );
  // A channel's view has a list of pages too, with parameters of its own.
  const [sortName, cursorName] = channel ? ["file_sort", "file_cursor"] : ["sort", "cursor"];
  const order = sorting(sortName, {
    Path: (/** @type {FileRecord} */ file) => file.path,
    Size: (file) => file.size,
    Window: (file) => file.window,
    "Share of the link": (file) => file.share,
    Version: (file) => file.version,
  });
  search.oninput = () => location.replace(here({ prefix: search.value, [cursorName]: null }));

  return {
    element: card(channel ? "Its files" : "Files on air", h("div", { class: "row" }, search), list),
    async refresh(context) {
      const { status, query } = context;
      if (document.activeElement !== search) search.value = route().query.prefix ?? "";
      const isSorted = order.isOn();
      const cursor = isSorted ? undefined : query[cursorName];
      const asked = { channel, prefix: query.prefix, cursor, limit: isSorted ? SORTED_ROWS : listRows() };
      /** @type {{files: FileRecord[], next_cursor: string | null}} */
      const { files, next_cursor } = await load(context, asked);
      if (next_cursor && !isSorted) before.set(next_cursor, cursor);
      const total = query.prefix || channel ? "" : ` of ${number(status.files)}`;
      const unsortedLinks = pager(
        files.length ? `Showing ${count(files.length, "file")}${total}` : "",
        Boolean(cursor) && here({ [cursorName]: before.get(cursor ?? "") }),
        next_cursor !== null && here({ [cursorName]: next_cursor }),
      );
      const { rows, links } = isSorted ? order.part(files) : { rows: files, links: unsortedLinks };
      const drawn = rows.map((file) =>
        h(
          "tr",
          { "data-key": file.path, class: "file" },
          cells(file, status),
          upload && h("td", {}, fileActions(file, status, upload)),
        ),
      );
      const headings = (upload ? [...HEADINGS, "Action"] : HEADINGS).map(order.heading);
      patch(
        list,
        isSorted &&
          next_cursor !== null &&
          h("p", { class: "warn" }, `Only the first ${number(SORTED_ROWS)} paths are sorted; search to narrow them.`),
        drawn.length ? table(headings, drawn) : hint(query.prefix ? "No path starts so." : "No files yet."),
        links,
      );
    },
  };
}
