// How full the schedule is against its channel limit, and what it can still accept, for the overview.

import { codeOf, explain, get } from "./api.js";
import { h, patch } from "./dom.js";
import { bitRate, count, number, percent, slotTime, slotTimeAndCount } from "./format.js";
import { here, perRevision } from "./route.js";
import { cardWithAside, countTile, hint, legend, tile, usageBar, width } from "./widgets.js";

/** @import { Status } from "./api.js" */

/** The share of the limit from which the overview warns, as the alert LacecastNearChannelLimit does. */
const NEAR_LIMIT = 0.9;
/** The number at which the server stops counting the pages that fit. */
const MOST_COUNTED = 10_000;
/** The shortest time between two counts for one window. Each makes the server place up to MOST_COUNTED pages. */
const COUNT_EVERY_MS = 5000;
const NO_PROOF =
  "No proof applies once a page has ended, has had a placement rule, " +
  "or was placed outside the policy at the channel limit.";

/** Returns the capacity in channels: the limit if there is one, or else the number in use. @param {Status} status */
const capacityOf = ({ max_channels, channels }) => max_channels ?? channels;

/** Returns the overview's row of headline figures. @param {Status} status */
export function capacityTiles(status) {
  const { pages, files, load } = status;
  return h(
    "div",
    { class: "tiles" },
    takenTile(status),
    channelsTile(status),
    shortestWindowTile(status),
    countTile(pages, files, "", `They ask for ${files ? bitRate(load, status) : count(load, "channel")}`),
  );
}

/** @param {Status} status */
function takenTile(status) {
  const { used, files, max_channels } = status;
  const capacity = capacityOf(status);
  const share = capacity && used / capacity;
  const amounts =
    files && capacity === 1
      ? `${bitRate(used, status)} of ${bitRate(capacity, status)}`
      : `${number(used)} of ${count(capacity, "channel")}`;
  if (max_channels === null) return tile("Slots taken", percent(share), `${amounts}; no limit is set`);
  const warning = `${status.shortest_window === null ? "Full" : "Near the limit"}: ${amounts}`;
  const note = share >= NEAR_LIMIT ? h("span", { class: "warn" }, warning) : `${amounts} allowed`;
  return tile("Slots taken", percent(share), note);
}

/** @param {Status} status */
function channelsTile({ channels, min_channels, channel_bound, max_channels }) {
  return tile(
    "Channels in use",
    number(channels) + (max_channels === null ? "" : ` of ${number(max_channels)}`),
    h("span", {}, channels > min_channels ? `Minimum ${number(min_channels)}` : "The fewest possible"),
    "; ",
    channel_bound === null
      ? h("span", { title: NO_PROOF }, "no proven bound")
      : `proven bound ${number(channel_bound)}`,
  );
}

/** @param {Status} status */
function shortestWindowTile(status) {
  const title = "Shortest window that fits";
  const slots = status.shortest_window;
  return slots === null
    ? tile(title, "None", h("span", { class: "warn" }, "Retire pages, or raise --max-channels"))
    : tile(title, slotTime(slots, status), `${count(slots, "slot")}, or any longer window`);
}

/**
 * Returns the card that divides up the capacity, and counts how many more pages of a window fit.
 * @returns {import("./route.js").Part}
 */
export function capacityCard() {
  const unit = hint();
  const division = h("div", { class: "stack" });
  const input = h("input", { id: "window", size: 6, placeholder: "2s", autocomplete: "off" });
  const answer = h("p", { role: "status" });
  const form = h(
    "form",
    { class: "row fits" },
    h("label", { for: input.id }, "How many more pages fit, with a window of"),
    input,
    h("button", {}, "Count"),
    answer,
  );
  const load = perRevision(countFits, COUNT_EVERY_MS);
  /** The window that the input was last set to. It is set only when that changes, so that typing is not undone. */
  let shownWindow = "";

  form.onsubmit = (event) => {
    event.preventDefault();
    location.replace(here({ window: input.value.trim() }));
  };
  return {
    element: cardWithAside("Where the capacity goes", unit, division, form),
    async refresh(context) {
      const { window = "" } = context.query;
      if (window !== shownWindow) input.value = shownWindow = window;
      patch(unit, !context.status.files && "In channels");
      patch(division, divisionBar(context.status));
      const { text, look } = window ? await load(context, window) : { text: "", look: "" };
      patch(answer, text && h("b", { class: look }, text));
    },
  };
}

/**
 * Asks how many more pages of a window fit, and resolves to the answer's text and CSS class.
 * @param {import("./route.js").Context} context @param {string} window As the user typed it.
 */
async function countFits({ status, signal }, window) {
  try {
    /** @type {{window: number, fits: number}} */
    const { fits, window: slots } = await get("v1/capacity", { window }, signal);
    const pages = `${fits >= MOST_COUNTED ? "At least " : ""}${count(fits, "more page")}`;
    const text = `${pages} of ${slotTimeAndCount(slots, status)} would fit.`;
    return { text, look: fits ? "good" : "warn" };
  } catch (error) {
    if (codeOf(error) !== "invalid_window") throw error;
    return { text: explain(error), look: "bad" };
  }
}

/**
 * Returns the bar and the legend that divide the capacity into asked for, lost to rounding, idle, and not yet opened.
 * @param {Status} status
 */
function divisionBar(status) {
  const { channels, load, used, files } = status;
  const capacity = capacityOf(status);
  /** @param {string} look @param {string} label @param {number} amount @returns {[string, string]} */
  const part = (look, label, amount) => [
    look,
    `${label} ${files ? bitRate(amount, status) : number(amount)} (${percent(capacity && amount / capacity)})`,
  ];
  const bar = usageBar(load / capacity, used / capacity);
  const parts = [
    part("asked", "Asked for", load),
    part("lost", "Lost to rounding", used - load),
    part("idle", "Idle", channels - used),
  ];
  if (capacity > channels) {
    bar.append(h("span", { class: "unopened", style: width(1 - channels / capacity) }));
    parts.push(part("unopened", "Unopened channels", capacity - channels));
  }
  return [bar, legend(parts), hint("A page whose window is rounded down goes out more often than it asked.")];
}
