// Formats numbers, sizes, rates and times for display.

/** The units of time, largest first, each with its length in microseconds. @type {[string, number][]} */
const UNITS = [
  ["years", 31_557_600e6],
  ["days", 86_400e6],
  ["h", 3_600e6],
  ["min", 60e6],
  ["s", 1e6],
  ["ms", 1e3],
];
const decimals = new Intl.NumberFormat("en", { maximumFractionDigits: 2 });
const threeDigits = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });

/** Formats a number to three significant digits, however small it is. @param {number} value */
export const significant = (value) => threeDigits.format(value);

/** Formats a number with at most two decimals. @param {number} value */
export const number = (value) => decimals.format(Math.abs(value) < 0.005 ? 0 : value);

/** Formats a number with its noun, such as "1 page" or "2 pages". @param {number} value @param {string} noun */
export const count = (value, noun) => `${number(value)} ${noun}${number(value) === "1" ? "" : "s"}`;

/** Formats a share from 0 to 1 as a percentage. It is never rounded to 0% or 100%. @param {number} share */
export function percent(share) {
  if (share > 1e-12 && share < 0.001) return "<0.1%";
  return share > 0.999 && share < 1 - 1e-12 ? ">99.9%" : `${number(Math.round(share * 1000) / 10)}%`;
}

/**
 * Formats microseconds in the largest unit that fits. Minutes and longer units are used only from two of them on.
 * @param {number} us
 */
export function duration(us) {
  const [unit, size] = UNITS.find(([, size]) => us >= (size > 1e6 ? 2 * size : size)) ?? ["µs", 1];
  return `${Number((us / size).toPrecision(3)).toLocaleString("en")}\u00a0${unit}`;
}

/** Formats a number of slots as a duration. @param {number} slots @param {import("./api.js").Status} status */
export const slotTime = (slots, status) => duration(slots * status.slot_duration_us);

/** Formats a number of slots as in "2 s (20 slots)". @param {number} slots @param {import("./api.js").Status} status */
export const slotTimeAndCount = (slots, status) => `${slotTime(slots, status)} (${count(slots, "slot")})`;

/**
 * The slot clock in Unix milliseconds. The browser's own clock may be wrong.
 * @param {import("./api.js").Status} status
 */
export const nowMs = (status) => Date.parse(status.epoch) + status.now_us / 1000;

export const RATE_UNITS = ["bit/s", "kbit/s", "Mbit/s", "Gbit/s"];

/**
 * Returns the unit in which to show a value, and that unit's size.
 * @param {number} value @param {string[]} units Each a thousand times the one before.
 */
export function unitFor(value, units) {
  const step = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log10(value * 1.0005 || 1) / 3)));
  return { unit: units[step], size: 1000 ** step };
}

/**
 * Formats a value to three significant digits, in the best of `units`.
 * @param {number} value @param {string[]} units
 */
export function scaled(value, units) {
  const { unit, size } = unitFor(value, units);
  return `${Number((value / size).toPrecision(3))}\u00a0${unit}`;
}

/**
 * Formats two counts as "3 pages and 1 file". A zero is left out, but two give "0 pages".
 * @param {number} pages @param {number} files
 */
export const pagesAndFiles = (pages, files) =>
  [(pages > 0 || !files) && count(pages, "page"), files > 0 && count(files, "file")].filter(Boolean).join(" and ");

/** @param {number} size */
export const bytes = (size) => scaled(size, ["B", "kB", "MB", "GB"]);

/**
 * Formats the bit rate of a number of channels, which may be a fraction.
 * @param {number} channels @param {import("./api.js").Status} status
 */
export const bitRate = (channels, status) => scaled(Math.max(0, Math.round(channels * status.rate_bps)), RATE_UNITS);

/**
 * Returns the share of a channel that a page takes beyond what its window needs.
 * @param {import("./api.js").Page} page
 */
export const roundingLoss = ({ period, window }) => 1 / period - 1 / window;

/**
 * Returns the slots of a page's next broadcasts, up to `most` of them.
 * @param {import("./api.js").Page} page @param {import("./api.js").Status} status @param {number} most
 */
export function comingSlots({ first_slot, period, end_slot }, { current_slot }, most) {
  const turn = Math.max(0, Math.floor((current_slot - first_slot) / period) + 1);
  const slots = Array.from({ length: most }, (_, index) => first_slot + (turn + index) * period);
  return slots.filter((slot) => end_slot === null || slot < end_slot);
}

/**
 * Formats the time of day at which a slot starts, with fractions of a second if slots are that short.
 * @param {number} slot @param {import("./api.js").Status} status
 */
export function clockTime(slot, { epoch, slot_duration_us: us }) {
  const fractionalSecondDigits = us >= 1e6 ? undefined : us % 100_000 ? 3 : 1;
  const time = new Date(Date.parse(epoch) + (slot * us) / 1000);
  if (Number.isNaN(time.getTime())) return "";
  return time.toLocaleTimeString("en-GB", {
    hour: "2-digit",
    minute: "2-digit",
    second: "2-digit",
    fractionalSecondDigits,
  });
}

/**
 * Returns the viewer's local midnight at the start of a day, in Unix milliseconds.
 * @param {import("./api.js").Status} status @param {number} daysAgo
 */
export function midnightMs(status, daysAgo) {
  const now = new Date(nowMs(status));
  return new Date(now.getFullYear(), now.getMonth(), now.getDate() - daysAgo).getTime();
}

/**
 * Formats an RFC 3339 time in the viewer's locale. A missing time is shown as "far in the future".
 * @param {string | null | undefined} time
 */
export const dateTime = (time) =>
  time ? new Date(time).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" }) : "far in the future";
