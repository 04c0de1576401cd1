// A page's placement rules, `min_period` and `on_channel`: their form fields, and their wording.

import { Problem } from "./api.js";
import { h } from "./dom.js";
import { field } from "./field.js";
import { slotTimeAndCount } from "./format.js";

/** @import { Page, Status } from "./api.js" */

/**
 * Returns a page's rules as a request gives them. An exact period is given as a share, so that it follows a new window.
 * @param {Page} page
 */
export const rulesOf = ({ window, min_period, on_channel }) => ({
  min_period: min_period === window ? "100%" : min_period,
  on_channel,
});

/**
 * Returns a phrase for each rule that a page has, such as "exact period".
 * @param {Page} page @param {Status} status
 */
export function rulePhrases({ window, min_period, on_channel }, status) {
  const phrases = [];
  if (min_period === window) phrases.push("exact period");
  else if (min_period) phrases.push(`period of at least ${slotTimeAndCount(min_period, status)}`);
  if (on_channel) phrases.push(`only on channel ${on_channel}`);
  return phrases;
}

/**
 * Returns the folded fields for the two rules, and functions that read and fill them.
 * @param {...import("./dom.js").Child} footer What is shown under the fields.
 */
export function ruleFields(...footer) {
  const minPeriod = field(
    "Shortest period",
    h("input", { id: "min_period", autocomplete: "off" }),
    "Slots, a time, or a share of the window: 100% is an exact period. Empty for none.",
  );
  const onChannel = field(
    "On channel",
    h("input", { id: "on_channel", autocomplete: "off", inputmode: "numeric" }),
    "The channel that the page must be on. Empty for any.",
  );
  const element = h(
    "details",
    {},
    h("summary", {}, "Placement rules"),
    h("div", { class: "options halves" }, minPeriod.element, onChannel.element),
    ...footer,
  );
  return {
    element,
    /** Clears the fields' errors, and returns the rules for a request. The server judges what was typed. */
    read() {
      minPeriod.blame();
      onChannel.blame();
      const channel = onChannel.input.value.trim();
      return {
        min_period: minPeriod.input.value.trim() || null,
        on_channel: /^\d+$/.test(channel) ? Number(channel) : channel || null,
      };
    },
    /** @param {Page} page */
    fill(page) {
      const { min_period, on_channel } = rulesOf(page);
      minPeriod.input.value = String(min_period ?? "");
      onChannel.input.value = String(on_channel ?? "");
    },
    /** Returns the field of the rule that an error names, if any, and unfolds it. @param {unknown} error */
    fieldAtFault(error) {
      if (!(error instanceof Problem) || error.code === "name_taken") return undefined;
      const named = [minPeriod, onChannel].find(({ input }) => input.value && error.message.includes(input.id));
      if (named) element.open = true;
      return named;
    },
  };
}
