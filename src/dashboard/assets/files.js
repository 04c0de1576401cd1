// Files: the link's capacity, uploading, and each file's share of it.

import { fileUrl, get, request } from "./api.js";
import { ask } from "./dialog.js";
import { h, patch } from "./dom.js";
import { bitRate, bytes, count, number, percent, slotTime } from "./format.js";
import { here, perRevision, route } from "./route.js";
import { uploader } from "./upload.js";
import { attempt, card, cell, hint, listRows, pager, table, tile } from "./widgets.js";

/** @import { FileRecord, Status } from "./api.js" */

/** The link is as many channels as there may be, or else as are in use. @param {Status} status */
const linkChannels = (status) => status.max_channels ?? Math.max(1, status.channels);

/** @returns {import("./route.js").View} */
export function filesView() {
  const tiles = h("div", { class: "tiles" });
  const upload = uploader();
  const search = h("input", {
    type: "search",
    placeholder: "Paths that start with",
    "aria-label": "Paths that start with",
  });
  const list = h("div", { class: "stack" });
  /** @type {Map<string, string | undefined>} A cursor only leads forward, so this remembers the one before each. */
  const before = new Map();
  const load = perRevision(({ signal }, /** @type {import("./api.js").Query} */ query) =>
    get("v1/files", query, signal),
  );
  search.oninput = () => location.replace(here({ prefix: search.value, cursor: null }));

  /** @param {FileRecord} file */
  async function remove({ path }) {
    const warning = h(
      "p",
      {},
      h("b", {}, h("bdi", {}, path)),
      " goes off the air, and the server’s copy is deleted. Receivers keep theirs.",
    );
    if (!(await ask("Remove this file?", "Remove", warning))) return;
    await attempt(upload.outcome, async () => {
      await request(fileUrl(path), { method: "DELETE" });
      return ["Removed ", h("bdi", {}, path), "."];
    });
    upload.outcome.focus();
  }

  /** @param {FileRecord} file @param {Status} status */
  function row(file, status) {
    const left = file.complete_slot - status.current_slot;
    /** @param {string} action @param {() => void} onclick */
    const button = (action, onclick) =>
      h("button", { type: "button", "aria-label": `${action} ${file.path}`, onclick }, action);
    return h(
      "tr",
      { "data-key": file.path, class: "file" },
      h("th", { scope: "row", class: "grow" }, h("bdi", {}, file.path)),
      cell("Size", bytes(file.size)),
      cell("Window", slotTime(file.window, status), file.loss > 0 && h("small", {}, `at ${percent(file.loss)} loss`)),
      cell(
        "Share of the link",
        percent(file.share / linkChannels(status)),
        h("small", {}, bitRate(file.share, status)),
      ),
      cell("Version", number(file.version), left > 0 && h("small", {}, `delivered in ${slotTime(left, status)}`)),
      h(
        "td",
        {},
        button("Replace", () => upload.replace(file)),
        " ",
        button("Remove", () => remove(file)),
      ),
    );
  }

  return {
    title: "Files",
    element: h(
      "div",
      { class: "stack" },
      tiles,
      upload.element,
      card("Files on air", h("div", { class: "row" }, search), list),
    ),
    async refresh(context) {
      const { status, query } = context;
      if (document.activeElement !== search) search.value = route().query.prefix ?? "";
      /** @type {{files: FileRecord[], next_cursor: string | null}} */
      const { files, next_cursor } = await load(context, {
        prefix: query.prefix,
        cursor: query.cursor,
        limit: listRows(),
      });
      if (next_cursor) before.set(next_cursor, query.cursor);
      const channels = linkChannels(status);
      patch(
        tiles,
        tile("Files", number(status.files), "Each arrives within its window"),
        tile(
          "Link",
          bitRate(channels, status),
          `${count(channels, "channel")}${status.max_channels ? "" : " in use, with no limit"}`,
        ),
        tile("Taken", bitRate(status.used, status), `${percent(status.used / channels)}, by files and pages`),
        tile(
          "Free",
          bitRate(channels - status.used, status),
          `${bytes((60 * (channels - status.used) * status.rate_bps) / 8)} a minute, with headers`,
        ),
      );
      const headings = ["Path", "Size", "Window", "Share of the link", "Version", "Action"];
      patch(
        list,
        files.length
          ? table(
              headings,
              files.map((file) => row(file, status)),
            )
          : hint(query.prefix ? "No path starts so." : "No files yet."),
        pager(
          files.length
            ? `Showing ${count(files.length, "file")}${query.prefix ? "" : ` of ${number(status.files)}`}`
            : "",
          Boolean(query.cursor) && here({ cursor: before.get(query.cursor ?? "") }),
          next_cursor !== null && here({ cursor: next_cursor }),
        ),
      );
    },
  };
}
