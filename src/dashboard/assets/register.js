// The form that registers a page.

import { codeOf, explain, json, request } from "./api.js";
import { h, patch } from "./dom.js";
import { field } from "./field.js";
import { count, slotTime } from "./format.js";
import { refreshNow } from "./route.js";
import { ruleFields } from "./rules.js";
import { card, channelLink, onSubmit } from "./widgets.js";

/** @returns {import("./route.js").Part} */
export function registerForm() {
  const name = field(
    "Name",
    h("input", { id: "name", autocomplete: "off", placeholder: "weather" }),
    "Unique among the live pages.",
  );
  const window = field("Window", h("input", { id: "window", autocomplete: "off", placeholder: "2s" }), "");
  const rules = ruleFields();
  /** @type {Record<string, typeof name | undefined>} */
  const fieldForError = { invalid_name: name, name_taken: name, invalid_window: window, no_capacity: window };
  const outcome = h("p", { role: "status" });
  const form = h(
    "form",
    { class: "register" },
    name.element,
    window.element,
    h("button", { class: "primary" }, "Register"),
    rules.element,
  );

  onSubmit(form, async () => {
    const wanted = { name: name.input.value, window: window.input.value.trim(), ...rules.read() };
    patch(outcome);
    window.blame(wanted.window ? "" : "Give a window, such as 20 or 2s.");
    name.blame(wanted.name ? "" : "Give the page a name.");
    if (!wanted.name || !wanted.window) return;
    try {
      /** @type {import("./api.js").Page} */
      const page = await request("v1/pages", { method: "POST", body: json(wanted) });
      patch(
        outcome,
        h("span", { class: "good" }, "Registered ", h("bdi", {}, page.name)),
        " on ",
        channelLink(page.channel),
        `, every ${count(page.period, "slot")}. `,
        h("a", { href: `#/air?channel=${page.channel}` }, "See it on air"),
        ".",
      );
      form.reset();
      name.input.focus();
      refreshNow();
    } catch (error) {
      const invalidField = rules.fieldAtFault(error) ?? fieldForError[codeOf(error)];
      if (invalidField) invalidField.blame(explain(error));
      else patch(outcome, h("span", { class: "bad" }, explain(error)));
    }
  });

  return {
    element: card("Register a page", form, outcome),
    async refresh({ status }) {
      patch(window.help, `The longest wait: a time, or a number of ${slotTime(1, status)} slots.`);
    },
  };
}
