// A modal dialog that asks the operator to confirm an action.

import { h } from "./dom.js";

/**
 * Resolves to whether the operator agreed. The focus starts on the first field, or else on Cancel.
 * @param {string} title @param {string} action @param {Node[]} content
 * @returns {Promise<boolean>}
 */
export function ask(title, action, ...content) {
  const dialog = h("dialog", { "aria-label": title });
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, "Cancel");
  const buttons = h("div", { class: "row end" }, cancel, h("button", { class: "primary" }, action));
  const form = h("form", {}, h("h2", {}, title), content, buttons);
  dialog.append(form);
  form.onsubmit = (event) => {
    event.preventDefault();
    dialog.close("yes");
  };
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}
