// The overview: how full the channels are, what still fits, what takes the room, and whether it is being sent.

import { airState } from "./air-state.js";
import { get } from "./api.js";
import { capacityCard, capacityTiles } from "./capacity.js";
import { compactionOffer } from "./compaction.js";
import { h, patch } from "./dom.js";
import { duration, nowMs, number, pagesAndFiles, percent, slotTime } from "./format.js";
import { historyChart } from "./history.js";
import { rankings } from "./rankings.js";
import { perRevision } from "./route.js";
import { skyline } from "./skyline.js";
import { sorting } from "./sorting.js";
import { trafficChart } from "./traffic.js";
import { startHint, transmitCommand, transmitterList } from "./transmitters.js";
import { card, cardWithAside, cell, channelLink, channelRange, hint, table, usageBar } from "./widgets.js";

/** @import { Activity, Channel, Status } from "./api.js" */

/** How many channels the table shows at once. */
const ROWS = 20;
/** How many channels are fetched at once. It must be a multiple of ROWS. */
const CHANNELS_PER_REQUEST = 1000;

/** @returns {import("./route.js").View} */
export function overview() {
  const top = h("div", { class: "stack" });
  const lists = h("div", { class: "stack" });
  const parts = [capacityCard(), historyChart(), rankings(), compactionOffer(), trafficChart()];
  const [capacity, history, ranked, offer, traffic] = parts.map((part) => part.element);
  const details = h(
    "div",
    { class: "stack" },
    h("div", { class: "halves" }, capacity, history),
    ranked,
    offer,
    lists,
    traffic,
  );
  const order = sorting("sort", {
    Channel: (/** @type {Row} */ row) => row.id,
    Taken: (row) => row.utilization,
    Carries: (row) => row.pages - row.strands + row.files,
  });
  const loadChannels = perRevision(({ signal }, /** @type {number} */ cursor) =>
    get("v1/channels", { cursor, limit: CHANNELS_PER_REQUEST }, signal),
  );
  return {
    title: "Overview",
    element: h("div", { class: "stack" }, top, details),
    async refresh(context) {
      const { status, signal } = context;
      details.hidden = status.last_channel === 0;
      if (details.hidden) return patch(top, emptyState(status));
      const { first, last, links } = channelRange(context, ROWS);
      const cursor = first - 1 - ((first - 1) % CHANNELS_PER_REQUEST);
      /** @type {{channels: Channel[]}} */
      const { channels } = await loadChannels(context, cursor);
      /** @type {{channels: Activity[]}} */
      const activity = await get("v1/activity", { cursor, limit: CHANNELS_PER_REQUEST }, signal);
      /** @type {{transmitters: import("./transmitters.js").Transmitter[]}} */
      const { transmitters } = await get("v1/transmitters", {}, signal);
      const rows = channels.map((channel, index) => ({ ...channel, ...readStatus(activity.channels[index], status) }));
      const awaitsTransmitter = !status.air.has_been_heard;
      patch(top, capacityTiles(status), awaitsTransmitter && startHint());
      const part = order.isOn()
        ? order.part(rows)
        : { rows: rows.filter(({ id }) => id >= first && id <= last), links };
      const shown = part.rows.map((row) => channelRow(row, awaitsTransmitter));
      patch(
        lists,
        cardWithAside(
          "Channels",
          !awaitsTransmitter && readSummary(rows, status),
          order.isOn() &&
            status.last_channel > CHANNELS_PER_REQUEST &&
            h("p", { class: "warn" }, `Only channels ${rows[0].id} to ${rows.at(-1)?.id} are sorted.`),
          links &&
            !order.isOn() && [
              hint("One column for each channel. Choose a group to list it."),
              skyline(channels, ROWS, first),
            ],
          table(["Channel", "Usage", "Taken", "Carries", "Transmitter"].map(order.heading), shown),
          part.links,
        ),
        transmitters.length > 0 && transmitterList(transmitters, status),
      );
      await Promise.all(parts.map((part) => part.refresh(context)));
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
 * Returns the line that counts the channels that transmitters are reading.
 * @param {Row[]} rows @param {Status} status
 */
function readSummary(rows, status) {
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
  return hint(
    `${number(busy.length - silent.length)} of ${number(busy.length)} being read`,
    status.last_channel > CHANNELS_PER_REQUEST && `, among channels ${rows[0].id} to ${rows.at(-1)?.id}`,
    ". ",
    busy.length ? note : "Nothing to send",
  );
}

/** @param {Row} row @param {boolean} awaitsTransmitter */
const channelRow = (row, awaitsTransmitter) =>
  h(
    "tr",
    { "data-key": row.id, class: "channel" },
    h("th", { scope: "row" }, channelLink(row.id)),
    h("td", { class: "grow", title: `${percent(row.load)} asked for` }, usageBar(row.load, row.utilization)),
    cell("Taken", percent(row.utilization)),
    cell("Carries", pagesAndFiles(row.pages - row.strands, row.files)),
    cell(
      "Transmitter",
      h("span", { class: row.read ? "good" : row.pages && !awaitsTransmitter ? "bad" : "hint" }, row.lastRead),
    ),
  );
