// A labelled input with its help and its error.

import { h, patch } from "./dom.js";

/**
 * Returns a labelled form field: its element, its input, its help text, and `blame` to show an error.
 * @param {string} label
 * @param {HTMLInputElement | HTMLTextAreaElement} input An input with an id.
 * @param {string} advice
 */
export function field(label, input, advice) {
  const help = h("p", { class: "hint", id: `${input.id}-help` }, advice);
  const error = h("p", { class: "bad", id: `${input.id}-error`, role: "alert" });
  input.setAttribute("aria-describedby", `${error.id} ${help.id}`);
  /** Shows an error under the input and focuses it. With no text, clears the error. */
  function blame(text = "") {
    patch(error, text);
    input.ariaInvalid = text ? "true" : null;
    if (text) input.focus();
  }
  input.addEventListener("input", () => blame());
  return {
    element: h("div", { class: "field" }, h("label", { for: input.id }, label), input, error, help),
    input,
    help,
    blame,
  };
}
