// Numbers and durations for people.

/** @type {[string, number][]} */
const UNITS = [
  ["years", 31_557_600e6],
  ["days", 86_400e6],
  ["h", 3_600e6],
  ["min", 60e6],
  ["s", 1e6],
  ["ms", 1e3],
];
const decimals = new Intl.NumberFormat("en", { maximumFractionDigits: 2 });

/** @param {number} value */
export const number = (value) => decimals.format(Math.abs(value) < 0.005 ? 0 : value);

/** @param {number} value @param {string} noun */
export const count = (value, noun) => `${number(value)} ${noun}${number(value) === "1" ? "" : "s"}`;

/** Only all is 100%, and only nothing is 0%. @param {number} share */
export function percent(share) {
  if (share > 1e-12 && share < 0.001) return "<0.1%";
  return share > 0.999 && share < 1 - 1e-12 ? ">99.9%" : `${number(Math.round(share * 1000) / 10)}%`;
}

/** In the largest unit of which there are two, or from one second, in seconds. @param {number} us */
export function duration(us) {
  const [unit, size] = UNITS.find(([, size]) => us >= (size > 1e6 ? 2 * size : size)) ?? ["µs", 1];
  return `${Number((us / size).toPrecision(3)).toLocaleString("en")}\u00a0${unit}`;
}

/** @param {number} slots @param {import("./api.js").Status} status */
export const slotTime = (slots, status) => duration(slots * status.slot_duration_us);

/**
 * The slot clock in Unix milliseconds. The browser's own clock may be wrong.
 * @param {import("./api.js").Status} status
 */
export const nowMs = (status) => Date.parse(status.epoch) + status.now_us / 1000;
