// What each transmitter has sent, or on a first run, how to start one.

import { h } from "./dom.js";
import { count, duration, nowMs, number } from "./format.js";
import { card, cardWithAside, cell, hint, table } from "./widgets.js";

/**
 * @typedef {{name: string, channels: number[], all_channels: boolean, last_heard_at: string, sent: number, extras: number,
 *   late_slots: number, skipped_slots: number, not_final: number}} Transmitter
 */

const ROWS = 20;
/** How long a transmitter may go without a report before it counts as silent. It reports several times a second. */
const SILENT_US = 5e6;

export const transmitCommand = () =>
  `lacecast transmit --server ${new URL(".", location.href).href.slice(0, -1)} --udp 127.0.0.1:4000`;

export const startHint = () =>
  cardWithAside(
    "Next: put it on air",
    hint("No transmitter has run yet. Start one:"),
    h("pre", {}, transmitCommand()),
  );

/** @param {Transmitter[]} transmitters @param {import("./api.js").Status} status */
export function transmitterList(transmitters, status) {
  const latest = [...transmitters].sort((a, b) => ageUs(a, status) - ageUs(b, status)).slice(0, ROWS);
  const rows = latest.sort((a, b) => a.name.localeCompare(b.name)).map((transmitter) => row(transmitter, status));
  return card(
    "Transmitters",
    table(["Name", "Channels", "Sent", "Extra", "Late", "Skipped", "Not final", "Heard"], rows),
    hint(
      "Packets since each started. A late one went out after its slot; a skipped one never did, and its log says why.",
    ),
    transmitters.length > ROWS && hint(`And ${count(transmitters.length - ROWS, "other")}.`),
  );
}

/**
 * Returns the microseconds since a transmitter last reported.
 * @param {Transmitter} transmitter @param {import("./api.js").Status} status
 */
const ageUs = ({ last_heard_at }, status) => Math.max(0, nowMs(status) - Date.parse(last_heard_at)) * 1000;

/** @param {Transmitter} transmitter @param {import("./api.js").Status} status */
function row(transmitter, status) {
  const { name, channels, all_channels, sent, extras, late_slots, skipped_slots, not_final } = transmitter;
  const age = ageUs(transmitter, status);
  const some = channels.slice(0, 5).join(", ") + (channels.length > 5 ? ", …" : "");
  return h(
    "tr",
    { "data-key": name },
    h("th", { scope: "row", class: "grow" }, h("bdi", {}, name)),
    cell("Channels", all_channels ? "All" : some),
    cell("Sent", number(sent)),
    cell("Extra", number(extras)),
    cell("Late", number(late_slots)),
    cell("Skipped", h("span", { class: skipped_slots > 0 && "bad" }, number(skipped_slots))),
    cell("Not final", number(not_final)),
    cell(
      "Heard",
      age < SILENT_US
        ? h("span", { class: "good" }, "Just now")
        : h("span", { class: "hint" }, `${duration(Math.floor(age / 1e6) * 1e6)} ago`),
    ),
  );
}
