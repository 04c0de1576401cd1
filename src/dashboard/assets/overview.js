// The overview: how many channels, how full, how near the minimum, and whether they are being read.

import { airState } from "./air-state.js";
import { get } from "./api.js";
import { compactionOffer } from "./compaction.js";
import { h, patch } from "./dom.js";
import { bitRate, count, duration, nowMs, number, pagesAndFiles, percent, slotTime } from "./format.js";
import { historyChart } from "./history.js";
import { perRevision } from "./route.js";
import { skyline } from "./skyline.js";
import { sorting } from "./sorting.js";
import { trafficChart } from "./traffic.js";
import { startHint, transmitCommand, transmitterList } from "./transmitters.js";
import {
  bars,
  card,
  cell,
  channelLink,
  channelRange,
  countTile,
  hint,
  legend,
  table,
  tile,
  usageBar,
} from "./widgets.js";

/** @import { Activity, Channel, Status } from "./api.js" */

/** How many channels the table shows at once. */
const ROWS = 20;
/** How many channels are fetched at once. It must be a multiple of ROWS. */
const CHANNELS_PER_REQUEST = 1000;

/** @returns {import("./route.js").View} */
export function overview() {
  const top = h("div", { class: "stack" });
  const middle = h("div", { class: "halves" });
  const list = h("div");
  const traffic = trafficChart();
  const order = sorting("sort", {
    Channel: (/** @type {Row} */ row) => row.id,
    Taken: (row) => row.utilization,
    Carries: (row) => row.pages - row.strands + row.files,
  });
  const history = historyChart();
  const offer = compactionOffer();
  const loadChannels = perRevision(({ signal }, /** @type {number} */ cursor) =>
    get("v1/channels", { cursor, limit: CHANNELS_PER_REQUEST }, signal),
  );
  return {
    title: "Overview",
    element: h("div", { class: "stack" }, top, traffic.element, middle, offer.element, list, history.element),
    async refresh(context) {
      const { status, signal } = context;
      history.element.hidden = middle.hidden = status.last_channel === 0;
      if (status.last_channel === 0) {
        patch(list);
        return patch(top, emptyState(status));
      }
      const { first, last, links } = channelRange(context, ROWS);
      const cursor = first - 1 - ((first - 1) % CHANNELS_PER_REQUEST);
      /** @type {{channels: Channel[]}} */
      const { channels } = await loadChannels(context, cursor);
      /** @type {{channels: Activity[]}} */
      const activity = await get("v1/activity", { cursor, limit: CHANNELS_PER_REQUEST }, signal);
      /** @type {{transmitters: import("./transmitters.js").Transmitter[]}} */
      const { transmitters } = await get("v1/transmitters", {}, signal);
      const rows = channels.map((channel, index) => ({ ...channel, ...readStatus(activity.channels[index], status) }));
      const awaitsTransmitter =
        !transmitters.length &&
        activity.channels.every((channel) => !channel.last_polled_at && !channel.last_streamed_at);
      patch(
        top,
        h("div", { class: "tiles" }, summaryTiles(status), channelsReadTile(rows, status, awaitsTransmitter)),
        awaitsTransmitter ? startHint() : transmitters.length > 0 && transmitterList(transmitters, status),
      );
      patch(middle, bounds(status), capacity(status));
      const part = order.isOn()
        ? order.part(rows, false)
        : { rows: rows.filter(({ id }) => id >= first && id <= last), links };
      const shown = part.rows.map((row) => channelRow(row, awaitsTransmitter));
      patch(
        list,
        card(
          "Channels",
          order.isOn() &&
            status.last_channel > CHANNELS_PER_REQUEST &&
            hint(`Sorted among channels ${rows[0].id} to ${rows.at(-1)?.id}.`),
          links &&
            !order.isOn() && [
              hint("One column for each channel. Choose a group to list it."),
              skyline(channels, ROWS, first),
            ],
          table(["Channel", "Usage", "Taken", "Carries", "Transmitter"].map(order.heading), shown),
          part.links,
        ),
      );
      await Promise.all([traffic.refresh(context), history.refresh(context), offer.refresh(context)]);
    },
  };
}

/** Returns the card that is shown until the first page is registered. @param {Status} status */
const emptyState = (status) =>
  card(
    "No pages yet",
    h(
      "p",
      {},
      "A page has a name and a window: the longest that a receiver may wait for it. lacecast assigns each page ",
      `slots of its own, on as few channels as it can. Here a slot lasts ${slotTime(1, status)}.`,
    ),
    h(
      "div",
      { class: "row" },
      h("a", { class: "button primary", href: "#/pages" }, "Register a page"),
      h("a", { class: "button", href: "#/import" }, "Import a list"),
      h("a", { class: "button", href: "#/files" }, "Put files on air"),
    ),
    h("p", {}, "Then start a transmitter:"),
    h("pre", {}, transmitCommand()),
  );

/** @param {Status} status */
function summaryTiles(status) {
  const { channels, min_channels, pages, files, load, used } = status;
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
      files
        ? `${bitRate(used, status)} of ${bitRate(channels, status)}`
        : `${idle} ${idle === "1" ? "channel’s" : "channels’"} worth is idle`,
    ),
    countTile(pages, files, "", `They ask for ${files ? bitRate(load, status) : count(load, "channel")}`),
  ];
}

/**
 * Returns whether a transmitter has read a channel recently (`read`), and text that says when (`lastRead`).
 * @param {Activity | undefined} activity
 * @param {Status} status
 */
function readStatus(activity, status) {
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

/** @typedef {Channel & ReturnType<typeof readStatus>} Row */

/**
 * Returns the tile that counts the channels that transmitters are reading.
 * @param {Row[]} rows
 * @param {Status} status
 * @param {boolean} awaitsTransmitter No transmitter has come yet, which is no fault.
 */
function channelsReadTile(rows, status, awaitsTransmitter) {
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
  const { label, look } = airState(status);
  const note =
    silent.length || look === "good"
      ? h("span", { class: silent.length ? "bad" : "good" }, verdict)
      : h("span", { class: look }, label);
  return tile(
    "Channels being read",
    `${number(busy.length - silent.length)} of ${number(busy.length)}`,
    awaitsTransmitter && "Waiting for a transmitter",
    !awaitsTransmitter && (busy.length ? note : "Nothing to send"),
    status.last_channel > CHANNELS_PER_REQUEST && ` (of channels ${rows[0].id} to ${rows.at(-1)?.id})`,
  );
}

/**
 * Returns the card that compares the channels in use with the minimum, the proven bound and the limit.
 * @param {Status} status
 */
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
          note: channel_bound === null ? `None: no proof for ${policy} applies` : "",
        },
        { label: "Limit", value: max_channels, look: "plain", note: max_channels === null ? "None set" : "" },
      ],
      most,
      min_channels,
    ),
    channel_bound === null &&
      hint(
        "No proof applies once a page has ended, has had a placement rule, " +
          "or was placed outside the policy at the channel limit.",
      ),
  );
}

/** Returns the card that divides the capacity into asked for, lost to rounding, and idle. @param {Status} status */
function capacity(status) {
  const { channels, load, used, files } = status;
  /** @param {string} look @param {string} label @param {number} amount @returns {[string, string]} */
  const part = (look, label, amount) => [
    look,
    `${label} ${files ? bitRate(amount, status) : number(amount)} (${percent(channels && amount / channels)})`,
  ];
  return card(
    "Where the capacity goes",
    usageBar(load / channels, used / channels),
    legend([
      part("asked", "Asked for", load),
      part("lost", "Lost to rounding", used - load),
      part("idle", "Idle", channels - used),
    ]),
    hint(!files && "In channels. ", "A page whose window is rounded down goes out more often than it asked."),
  );
}

/** @param {Row} row @param {boolean} awaitsTransmitter */
const channelRow = (row, awaitsTransmitter) =>
  h(
    "tr",
    { "data-key": row.id },
    h("th", { scope: "row" }, channelLink(row.id)),
    h("td", { class: "grow", title: `${percent(row.load)} asked for` }, usageBar(row.load, row.utilization)),
    cell("Taken", percent(row.utilization)),
    cell("Carries", pagesAndFiles(row.pages - row.strands, row.files)),
    cell(
      "Transmitter",
      h("span", { class: row.read ? "good" : row.pages && !awaitsTransmitter ? "bad" : "hint" }, row.lastRead),
    ),
  );
