// Import: read a list, show what it would change, and apply it.

import { answer, explain, request, withQuery } from "./api.js";
import { h, patch } from "./dom.js";
import { field } from "./field.js";
import { changeList, mayRetire, oldValues } from "./import-changes.js";
import { listInput, readingNote } from "./list-input.js";
import { refreshNow } from "./route.js";
import { card, hint, onSubmit } from "./widgets.js";

/** @import { Applied } from "./import-changes.js" */
/** @typedef {{pages: string, lines: number[], reading: import("./list-input.js").Reading}} List `pages` is JSON. */

const TITLE = "What would change";

/** @returns {import("./route.js").View} */
export function importView() {
  const input = listInput(
    "Names and windows, and perhaps content, from, until, min_period and on_channel: " +
      "as CSV, a workbook, JSON or a Markdown table.",
  );
  const prune = h("input", { type: "checkbox" });
  const prefix = field("Only those whose names start with", h("input", { id: "prefix" }), "");
  const form = h(
    "form",
    { class: "stack" },
    input.element,
    h("label", { class: "row" }, prune, "Retire the pages that are not listed"),
    prefix.element,
    h("button", { class: "primary" }, "Preview"),
  );
  const results = h("div", { "aria-live": "polite" });
  /** @type {import("./api.js").Status} */
  let status;

  let edits = 0;

  /** Clears the preview whenever the form changes. Counting the edit also discards a preview that is still loading. */
  function reset() {
    edits += 1;
    prefix.element.hidden = !prune.checked;
    patch(
      results,
      card(
        TITLE,
        hint("Give a list to see what it would add, replace and retire. Nothing changes until you apply it."),
      ),
    );
  }
  form.addEventListener("input", reset);
  reset();

  /** Has the server parse the list in the form. @returns {Promise<List>} */
  async function read() {
    const response = await answer(
      withQuery("v1/plan/list", input.query()),
      { method: "POST", body: input.body() },
      600_000,
    );
    const text = await response.text();
    // The pages go back as they came: parsing would round the long numbers in their metadata.
    const { lines, reading } = JSON.parse(text);
    return { pages: text.slice('{"pages":'.length, text.lastIndexOf(',"lines":[')), lines, reading };
  }

  /**
   * Applies a list, or only previews it if `dry_run` is set. An error names the line of the list.
   * @param {List} list @param {boolean} dry_run @returns {Promise<Applied>}
   */
  function apply({ pages, lines }, dry_run) {
    const terms = JSON.stringify({ dry_run, prune: prune.checked, prefix: prune.checked ? prefix.input.value : "" });
    const body = new Blob([`{"pages":${pages},${terms.slice(1)}`], { type: "application/json" });
    return request("v1/pages/apply", { method: "POST", body }).catch((/** @type {Error} */ error) => {
      error.message = error.message.replace(/pages\[(\d+)\]/, (_, index) => `line ${lines[index]}`);
      throw error;
    });
  }

  /** Applies a previewed list, after asking about any retirements, and shows what changed. @param {List} list */
  async function confirm(list) {
    try {
      // The schedule may have changed since the preview.
      const dryRun = await apply(list, true);
      if (!(await mayRetire(dryRun))) return;
      patch(results, card(TITLE, hint("Applying…"), h("progress")));
      const old = await oldValues(dryRun, list.pages);
      const applied = await apply(list, false);
      const done = h(
        "p",
        { class: "good" },
        "The list is applied. ",
        h("a", { href: "#/pages" }, "See the pages"),
        ".",
      );
      patch(results, card("What changed", done, changeList(applied, old, status)));
      refreshNow();
    } catch (error) {
      reset();
      input.blame(explain(error));
    }
  }

  onSubmit(form, async () => {
    input.blame(input.body() ? "" : "Give a list or a file.");
    if (!input.body()) return;
    try {
      const editsBefore = edits;
      const list = await read();
      const dryRun = await apply(list, true);
      const old = await oldValues(dryRun, list.pages);
      if (edits !== editsBefore) return;
      const button = h(
        "div",
        {},
        h("button", { type: "button", class: "primary", onclick: () => confirm(list) }, "Apply"),
      );
      patch(
        results,
        card(TITLE, readingNote(list.reading), changeList(dryRun, old, status), dryRun.changes.length > 0 && button),
      );
    } catch (error) {
      reset();
      input.blame(explain(error));
    }
  });

  return {
    title: "Import a list",
    element: h("div", { class: "plan" }, card("List", form), results),
    async refresh(context) {
      status = context.status;
    },
  };
}
