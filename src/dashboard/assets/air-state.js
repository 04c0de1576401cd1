// Whether the schedule is really going out, in the words and the look of every view.

/** @type {Record<import("./api.js").Air["state"], {label: string, look: string}>} */
const STATES = {
  on_air: { label: "On air", look: "good" },
  late: { label: "Late", look: "warn" },
  skipping: { label: "Skipping", look: "bad" },
  nobody_sending: { label: "Nobody sending", look: "bad" },
  nothing_to_send: { label: "Nothing to send", look: "hint" },
};

/** @param {import("./api.js").Status} status */
export const airState = ({ air }) => STATES[air.state];

/** For the banner. Until a first transmitter has come, its absence is no fault. @param {import("./api.js").Status} status */
export function airWarning(status) {
  const { label, look } = airState(status);
  const detail = status.air.detail.replace(/(\d) /g, "$1\u00a0");
  return look === "bad" && status.air.last_read_at !== null && `${label}: ${detail}.`;
}
