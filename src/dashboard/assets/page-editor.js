// The forms that change one page: its window, its content, its end and its placement rules.

import { json, request } from "./api.js";
import { h, patch } from "./dom.js";
import { field } from "./field.js";
import { bytes, dateTime, slotTime } from "./format.js";
import { retire } from "./retire.js";
import { ruleFields, rulesOf } from "./rules.js";
import { attempt, card, onSubmit } from "./widgets.js";

/** @import { Page, Status } from "./api.js" */

/** Returns the card that edits a page, and `show` to fill it, or to hide it if the page cannot be changed. */
export function pageEditor() {
  /** @type {Page} */
  let page;
  /** The content that the text box was last filled with. A refresh overwrites the box only if it still holds this. */
  let filled = "";
  let type = "";
  const outcome = h("p", { role: "status", tabindex: -1 });
  const window = field("New window", h("input", { id: "window", autocomplete: "off", required: true }), "");
  const until = field(
    "End",
    h("input", { id: "until", autocomplete: "off", placeholder: "10min" }),
    "A duration from now, or a time such as 2030-01-31T18:00:00Z. Empty for none.",
  );
  const text = field("Content", h("textarea", { id: "content", rows: 3 }), "");
  const file = h("input", { type: "file", "aria-label": "Or take the content from a file" });
  const rules = ruleFields(h("button", {}, "Change rules"));

  /**
   * Changes the page by applying a list of one, and resolves to the page or its successor. The current `from`,
   * `until` and rules are sent too, because leaving them out would clear them.
   * @param {object} changes
   */
  async function apply(changes) {
    const kept = { name: page.name, window: page.window, from: page.from_at, until: page.end_at, ...rulesOf(page) };
    const wanted = { ...kept, ...changes };
    const applied = await request("v1/pages/apply", { method: "POST", body: json({ pages: [wanted] }) }).catch(
      (error) => {
        error.message = error.message.replace("pages[0]: ", "");
        throw error;
      },
    );
    return /** @type {Page} */ (applied.changes[0]?.page ?? page);
  }

  /**
   * Makes a change that needs a successor, and opens the successor's view.
   * @param {object} changes @param {string} unchanged What to say if the page is like that already.
   */
  async function replace(changes, unchanged) {
    const successor = await apply(changes);
    if (successor.id === page.id) return [unchanged];
    location.hash = `#/pages/${successor.id}`;
    return [`Page ${successor.id} takes over.`];
  }

  /** @param {string} action @param {HTMLElement[]} inputs @param {() => Promise<import("./dom.js").Child[]>} change */
  function form(action, inputs, change) {
    const element = h("form", { class: "stack" }, inputs, h("div", {}, h("button", {}, action)));
    onSubmit(element, () => attempt(outcome, change));
    return element;
  }

  const forms = h(
    "div",
    { class: "thirds" },
    form("Change window", [window.element], () =>
      replace({ window: window.input.value.trim() }, "It has that window already."),
    ),
    form("Save content", [text.element, file], async () => {
      const body = file.files?.[0] ?? new Blob([text.input.value], { type: type || "text/plain; charset=utf-8" });
      const { content_version } = await request(`v1/pages/${page.id}/content`, { method: "PUT", body });
      file.value = "";
      return [`Saved as version ${content_version}.`];
    }),
    form("Set end", [until.element], async () => {
      const { end_at } = await apply({ until: until.input.value.trim() || null });
      return [end_at ? `It ends on ${dateTime(end_at)}.` : "It has no end."];
    }),
  );
  const rulesForm = h("form", {}, rules.element);
  onSubmit(rulesForm, () => attempt(outcome, () => replace(rules.read(), "It has those rules already.")));
  const editor = card(
    "Change this page",
    forms,
    rulesForm,
    h("div", {}, h("button", { type: "button", onclick: () => retire(page, outcome) }, "Retire now")),
  );

  return {
    element: h("div", { class: "stack" }, outcome, editor),
    /** @param {Page | null} changeable @param {import("./page.js").Content | null} content @param {Status} status */
    show(changeable, content, status) {
      editor.hidden = !changeable;
      if (!changeable) return;
      // A page's rules never change, so a refresh leaves what is being typed alone.
      if (changeable.id !== page?.id) rules.fill(changeable);
      page = changeable;
      type = content?.text ? content.type : "";
      if (text.input.value === filled) text.input.value = content?.text ?? "";
      filled = (content?.text ?? "").replaceAll("\r\n", "\n");
      patch(window.help, `A time, or a number of ${slotTime(1, status)} slots. A successor takes over with no gap.`);
      patch(text.help, `Up to ${bytes(status.max_page_size)}, typed here or from a file.`);
    },
  };
}
