// The form fields for a list of pages, typed or chosen as a file, with the options for parsing it.

import { h } from "./dom.js";
import { field } from "./field.js";
import { hint } from "./widgets.js";

/** @typedef {{summary: string, warning: string | null}} Reading */

const OPTIONS = {
  window_column: "Window column",
  name_column: "Name column",
  unit: "Unit, such as ms or Hz",
  sheet: "Sheet",
  encoding: "File's encoding, such as windows-1250",
  min_period: "Default shortest period, such as 100%",
  on_channel: "Default channel",
};

/**
 * Returns the fields for entering a list of pages, and functions that read and fill them.
 * @param {string} advice Help text that names the accepted formats.
 */
export function listInput(advice) {
  const placeholder = "name,window,count\nalerts,500ms,2\nnews,3s,40";
  const list = field("Page list", h("textarea", { id: "list", rows: 8, spellcheck: "false", placeholder }), advice);
  const file = h("input", { type: "file", id: "file" });
  const upload = field("Or a page file", file, "");
  const options = Object.entries(OPTIONS).map(([id, label]) => field(label, h("input", { id }), ""));
  const skip = h("input", { type: "checkbox" });
  const more = h(
    "details",
    {},
    h("summary", {}, "Options for reading it"),
    h(
      "div",
      { class: "options" },
      options.map((option) => option.element),
    ),
    h("label", { class: "row" }, skip, "Skip aperiodic rows: those of 0, blank or a word"),
  );
  file.onchange = () => (list.input.value = "");
  list.input.addEventListener("input", () => (file.value = ""));
  const text = () => list.input.value.trim() && list.input.value;

  return {
    element: h("div", { class: "stack" }, list.element, upload.element, more),
    text,
    /** A file goes as its bytes, whatever its type: the server works out the encoding and the format. */
    body: () => (file.files?.[0] ? new Blob([file.files[0]], { type: "application/octet-stream" }) : text()),
    /** @returns {import("./api.js").Query} */
    query: () => ({
      ...Object.fromEntries(options.map(({ input }) => [input.id, input.value.trim()])),
      // Typed text always goes as UTF-8.
      ...(file.files?.[0] ? {} : { encoding: "" }),
      skip_aperiodic: skip.checked,
    }),
    /** @param {Record<string, string | undefined>} query */
    fill(query) {
      list.input.value = query.list ?? "";
      for (const { input } of options) input.value = query[input.id] ?? "";
      skip.checked = query.skip_aperiodic === "true";
    },
    /** Shows an error, or with none, clears it. */
    blame(error = "") {
      list.blame();
      upload.blame();
      (file.files?.[0] ? upload : list).blame(error);
      if (error.includes("the option ")) more.open = true;
    },
  };
}

/**
 * Returns the paragraphs that say how the server parsed the list, with any warning.
 * @param {Reading | undefined} reading
 */
export const readingNote = (reading) =>
  reading
    ? [hint(`The list was ${reading.summary}.`), reading.warning && h("p", { class: "bad" }, reading.warning)]
    : [];
