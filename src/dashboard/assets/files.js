// The "Files" view: the link's capacity, the upload form and the list of files.

import { airState } from "./air-state.js";
import { h, patch } from "./dom.js";
import { fileTable, linkChannels } from "./file-table.js";
import { bitRate, bytes, count, number, percent } from "./format.js";
import { uploader } from "./upload.js";
import { tile } from "./widgets.js";

/**
 * Returns the note that says whether files are arriving within their windows.
 * @param {import("./api.js").Status} status
 */
function deliveryNote(status) {
  const { label, look } = airState(status);
  if (!status.files) return "None is published";
  return look === "good"
    ? "Each arrives within its window"
    : h("span", { class: look }, `${label}: windows may be missed`);
}

/** @returns {import("./route.js").View} */
export function filesView() {
  const tiles = h("div", { class: "tiles" });
  const upload = uploader();
  const list = fileTable(undefined, upload);
  return {
    title: "Files",
    element: h("div", { class: "stack" }, tiles, upload.element, list.element),
    async refresh(context) {
      const { status } = context;
      await list.refresh(context);
      const channels = linkChannels(status);
      patch(
        tiles,
        tile("Files", number(status.files), deliveryNote(status)),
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
    },
  };
}
