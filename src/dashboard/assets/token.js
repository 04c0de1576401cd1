// The access token: asked for when needed, and kept until the tab closes.

import { ask } from "./dialog.js";
import { h } from "./dom.js";

const KEY = "lacecast-token";

/** @type {Promise<boolean> | undefined} Requests that are refused together share one prompt. */
let asking;

export const storedToken = () => sessionStorage.getItem(KEY);

/** Prompts for a token and stores it. Resolves to false if the operator cancels. @param {string} reason */
export const askToken = (reason) => (asking ??= prompt(reason).finally(() => (asking = undefined)));

/** @param {string} reason */
async function prompt(reason) {
  const input = h("input", { type: "password", autocomplete: "off", pattern: " *[!-~]* *", title: "Printable ASCII" });
  const hint = h("p", { class: "hint" }, "It is kept until this tab closes. Leave the field empty to forget it.");
  const agreed = await ask("Enter a token", "Use token", h("p", {}, reason), h("label", {}, "Token ", input), hint);
  if (agreed) sessionStorage.setItem(KEY, input.value.trim());
  return agreed;
}
