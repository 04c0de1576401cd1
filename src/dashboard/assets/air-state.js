// The label and the CSS class that every view uses to say whether the schedule is really being transmitted.

/** @type {Record<import("./api.js").Air["state"], {label: string, look: string}>} */
const STATES = {
  on_air: { label: "On air", look: "good" },
  late: { label: "Late", look: "warn" },
  skipping: { label: "Skipping", look: "bad" },
  nobody_sending: { label: "Nobody sending", look: "bad" },
  nothing_to_send: { label: "Nothing to send", look: "hint" },
};

/**
 * Returns the label and the CSS class for the current state of transmission.
 * @param {import("./api.js").Status} status
 */
export function airState({ air, channels }) {
  if (air.state === "nobody_sending" && !air.has_been_heard) return { label: "No transmitter yet", look: "hint" };
  if (air.state === "nobody_sending" && air.channels_sent > 0) {
    return { label: `${air.channels_sent} of ${channels} channels are sent`, look: "bad" };
  }
  if (air.state === "on_air" && air.channels_unnamed > 0) {
    return { label: "Polled by an unnamed client", look: "hint" };
  }
  return STATES[air.state];
}

/**
 * Returns the banner's text if transmission is failing, or false.
 * @param {import("./api.js").Status} status
 */
export function airWarning(status) {
  const { label, look } = airState(status);
  const detail = status.air.detail.replace(/(\d) /g, "$1\u00a0");
  // The detail of a partly sent schedule starts with the same words as its label.
  const text = status.air.state === "nobody_sending" && status.air.channels_sent > 0 ? detail : `${label}: ${detail}`;
  return look === "bad" && `${text}.`;
}
