// Retiring a page, after a confirmation.

import { request } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { number } from "./format.js";
import { attempt } from "./widgets.js";

/**
 * Asks for confirmation, retires the page, and shows the result in `outcome`.
 * @param {import("./api.js").PageRef} page @param {HTMLElement} outcome
 */
export async function retire(page, outcome) {
  const warning = h(
    "p",
    {},
    h("b", {}, h("bdi", {}, page.name)),
    " goes off the air after the slots that are already final. ",
    "This cannot be undone: if it is registered again, it may get other slots.",
  );
  if (!(await ask("Retire this page?", "Retire", warning))) return;
  await attempt(outcome, async () => {
    const { end_slot } = await request(`v1/pages/${page.id}`, { method: "DELETE" });
    return ["Retired ", h("bdi", {}, page.name), ` from slot ${number(end_slot)}.`];
  });
  // The button that had the focus is about to go.
  outcome.focus();
}
