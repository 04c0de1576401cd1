// The overview: how many channels, how full, how near the minimum, and whether they are being read.

import { get } from "./api.js";
import { h, patch } from "./dom.js";
import { count, duration, nowMs, number, percent, slotTime } from "./format.js";
import { historyChart } from "./history.js";
import { perRevision } from "./route.js";
import { skyline } from "./skyline.js";
import { bars, card, cell, channelLink, channelRange, hint, legend, table, tile, usageBar } from "./widgets.js";

/** @import { Activity, Channel, Status } from "./api.js" */

const ROWS = 20;
/** Channels fetched at once; a multiple of ROWS. */
const BLOCK = 1000;

/** @returns {import("./route.js").View} */
export function overview() {
  const top = h("div", { class: "stack" });
  const list = h("div");
  const history = historyChart();
  const loadChannels = perRevision(({ signal }, /** @type {number} */ cursor) =>
    get("v1/channels", { cursor, limit: BLOCK }, signal),
  );
  return {
    title: "Overview",
    element: h("div", { class: "stack" }, top, list, history.element),
    async refresh(context) {
      const { status, signal } = context;
      history.element.hidden = status.last_channel === 0;
      if (status.last_channel === 0) {
        patch(list);
        return patch(top, firstRun(status));
      }
      const { first, last, links } = channelRange(context, ROWS);
      const cursor = first - 1 - ((first - 1) % BLOCK);
      /** @type {{channels: Channel[]}} */
      const { channels } = await loadChannels(context, cursor);
      /** @type {{channels: Activity[]}} */
      const activity = await get("v1/activity", { cursor, limit: BLOCK }, signal);
      const rows = channels.map((channel, index) => ({ ...channel, ...reading(activity.channels[index], status) }));
      patch(
        top,
        h("div", { class: "tiles" }, headlines(status), transmitters(rows, status)),
        h("div", { class: "halves" }, bounds(status), capacity(status)),
      );
      const shown = rows.filter(({ id }) => id >= first && id <= last).map(channelRow);
      patch(
        list,
        card(
          "Channels",
          links && [hint("One column for each channel. Choose a group to list it."), skyline(channels, ROWS, first)],
          table(["Channel", "Usage", "Taken", "Pages", "Transmitter"], shown),
          links,
        ),
      );
      await history.refresh(context);
    },
  };
}

/** @param {Status} status */
const firstRun = (status) =>
  card(
    "No pages yet",
    h(
      "p",
      {},
      "A page has a name and a window: the longest that a receiver may wait for it. lacecast gives each page ",
      `its own slots, on as few channels as it can. Here a slot lasts ${slotTime(1, status)}.`,
    ),
    h(
      "div",
      { class: "row" },
      h("a", { class: "button primary", href: "#/pages" }, "Register a page"),
      h("a", { class: "button", href: "#/plan" }, "Try a page list first"),
    ),
    h("p", {}, "Or start the server with a file of pages, then put them on air:"),
    h(
      "pre",
      {},
      `lacecast serve --pages pages.csv\nlacecast transmit --server ${new URL(".", location.href).href.slice(0, -1)}`,
    ),
  );

/** @param {Status} status */
function headlines({ channels, min_channels, pages, load, used }) {
  const idle = number(channels - used);
  const above = channels - min_channels;
  return [
    tile(
      "Channels in use",
      number(channels),
      above ? `${number(above)} above the minimum of ${number(min_channels)}` : "The fewest possible",
    ),
    tile(
      "Slots taken",
      percent(channels && used / channels),
      `${idle} ${idle === "1" ? "channel’s" : "channels’"} worth is idle`,
    ),
    tile("Pages", number(pages), `They ask for ${count(load, "channel")}`),
  ];
}

/**
 * When a channel was last read, and whether that is recent.
 * @param {Activity | undefined} activity
 * @param {Status} status
 */
function reading(activity, status) {
  const [polled, streamed] = [activity?.last_polled_at, activity?.last_streamed_at].map((at) =>
    at ? (nowMs(status) - Date.parse(at)) * 1000 : Infinity,
  );
  const ageUs = Math.min(polled, streamed);
  const age = ageUs < 2e6 ? "just now" : `${duration(Math.floor(ageUs / 1e6) * 1e6)} ago`;
  return {
    // With long slots or a long lead, a healthy transmitter has little to ask.
    read: ageUs < Math.max(10e6, 2 * (status.lead_slots + 1) * status.slot_duration_us),
    lastRead: ageUs === Infinity ? "Not read yet" : `${streamed < polled ? "Streamed" : "Polled"} ${age}`,
  };
}

/** @typedef {Channel & ReturnType<typeof reading>} Row */

/** @param {Row[]} rows @param {Status} status */
function transmitters(rows, status) {
  const busy = rows.filter((row) => row.pages > 0);
  const silent = busy.filter((row) => !row.read);
  const some =
    silent
      .slice(0, 3)
      .map((row) => row.id)
      .join(", ") + (silent.length > 3 ? ` and ${silent.length - 3} more` : "");
  const verdict = !silent.length
    ? "Keeping up"
    : silent.length === busy.length
      ? "No transmitter is reading"
      : `Not read: ${some}`;
  return tile(
    "Channels being read",
    `${number(busy.length - silent.length)} of ${number(busy.length)}`,
    busy.length ? h("span", { class: silent.length ? "bad" : "good" }, verdict) : "Nothing to send",
    status.last_channel > BLOCK && ` (of channels ${rows[0].id} to ${rows.at(-1)?.id})`,
  );
}

/** @param {Status} status */
function bounds({ channels, min_channels, channel_bound, max_channels, policy }) {
  // A distant limit runs off the scale, so that it does not squash the rest.
  const most = Math.max(channels, channel_bound ?? 0, Math.min(max_channels ?? 0, 3 * channels), 1);
  return card(
    "Channels against their bounds",
    bars(
      [
        { label: "Minimum, H", value: min_channels, look: "plain" },
        { label: "In use", value: channels, look: "asked" },
        {
          label: "Proven bound",
          value: channel_bound,
          look: "plain",
          note: channel_bound === null ? `None: no proof for ${policy} applies now` : "",
        },
        { label: "Limit", value: max_channels, look: "plain", note: max_channels === null ? "None set" : "" },
      ],
      most,
      min_channels,
    ),
  );
}

/** @param {Status} status */
function capacity({ channels, load, used }) {
  /** @param {string} look @param {string} label @param {number} amount @returns {[string, string]} */
  const part = (look, label, amount) => [
    look,
    `${label} ${number(amount)} (${percent(channels && amount / channels)})`,
  ];
  return card(
    "Where the capacity goes",
    usageBar(load / channels, used / channels),
    legend([
      part("asked", "Asked for", load),
      part("lost", "Lost to rounding", used - load),
      part("idle", "Idle", channels - used),
    ]),
    hint("In channels. A page whose window is rounded down goes out more often than it asked."),
  );
}

/** @param {Row} row */
const channelRow = (row) =>
  h(
    "tr",
    { "data-key": row.id },
    h("th", { scope: "row" }, channelLink(row.id)),
    h("td", { class: "grow", title: `${percent(row.load)} asked for` }, usageBar(row.load, row.utilization)),
    cell("Taken", percent(row.utilization)),
    cell("Pages", number(row.pages)),
    cell("Transmitter", h("span", { class: row.read ? "good" : row.pages ? "bad" : "hint" }, row.lastRead)),
  );
