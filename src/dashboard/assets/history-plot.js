// A step chart of values over time, with two axes and a read-out that follows the pointer or the arrow keys.

import { h, patch, svg } from "./dom.js";
import { dateTime, number } from "./format.js";

/**
 * One line of the chart. `look` is its CSS class, and the line is filled if that includes `area`.
 * @template S
 * @typedef {{look: string, value: (sample: S) => number}} Series
 */

const [MINUTE, HOUR, DAY] = [60_000, 3_600_000, 86_400_000];
const TICKS_MS = [
  1000,
  2000,
  5000,
  10_000,
  30_000,
  MINUTE,
  2 * MINUTE,
  5 * MINUTE,
  15 * MINUTE,
  30 * MINUTE,
  HOUR,
  3 * HOUR,
  6 * HOUR,
  12 * HOUR,
  DAY,
  2 * DAY,
  7 * DAY,
  30 * DAY,
  91 * DAY,
  365 * DAY,
];
const LABEL_PX = 110;

/**
 * Returns a chart's element, and `draw` to fill it with samples. `describe` gives the read-out's text.
 * @template {{at: string}} S
 * @param {string} name @param {Series<S>[]} series From back to front.
 * @param {(sample: S) => string} describe
 */
export function historyPlot(name, series, describe) {
  const unitLabel = h("span", { class: "unit" });
  const levels = h("div", { class: "y" });
  const drawing = svg("svg", { viewBox: "0 0 1000 100", preserveAspectRatio: "none", role: "img" });
  const cursor = h("div", { class: "cursor", hidden: true });
  const area = h(
    "div",
    { class: "canvas", tabindex: 0, role: "group", "aria-label": `${name}; the arrow keys move through it` },
    drawing,
    cursor,
  );
  const times = h("div", { class: "axis" });
  const readout = h("p", { class: "readout", role: "status" });
  let shown = { samples: /** @type {S[]} */ ([]), start: 0, end: 1, now: 1 };
  /** @type {number | null} Where the pointer is, as a share of the width. */
  let pointed = null;

  /** Moves the read-out to a share of the chart's width, or hides it for null. @param {number | null} share */
  function point(share) {
    const { samples, start, end, now } = shown;
    pointed = share === null ? null : Math.max(0, Math.min(share, (now - start) / (end - start)));
    cursor.hidden = pointed === null;
    if (pointed === null) return patch(readout);
    const time = start + pointed * (end - start);
    const sample = samples.filter(({ at }) => Date.parse(at) <= time).at(-1) ?? samples[0];
    cursor.style.left = `${100 * pointed}%`;
    readout.classList.toggle("left", pointed > 0.5);
    patch(readout, h("b", {}, dateTime(new Date(time).toISOString())), h("br"), describe(sample));
  }
  area.onpointermove = ({ clientX }) => point((clientX - area.getBoundingClientRect().left) / area.clientWidth);
  area.onpointerleave = area.onblur = () => point(null);
  area.onkeydown = ({ key }) => {
    const step = { ArrowLeft: -0.02, ArrowRight: 0.02 }[key];
    if (step) point((pointed ?? 1) + step);
  };
  area.append(readout);

  return {
    element: h("div", { class: "plot" }, unitLabel, levels, area, times),
    /**
     * @param {S[]} samples @param {number} start @param {number} now
     * @param {string} unit @param {number} unitSize Values are divided by this for the vertical axis.
     * @param {number} limit Unless it is 0, a line is drawn at this level of the vertical axis.
     */
    draw(samples, start, now, unit, unitSize = 1, limit = 0) {
      const end = Math.max(now, start + 1000);
      shown = { samples, start, end, now };
      const peak = Math.max(...series.flatMap(({ value }) => samples.map(value))) / unitSize;
      const highest = Math.max(peak, limit);
      const round = 10 ** Math.max(0, Math.floor(Math.log10(highest / 4)));
      const top = 4 * round * Math.ceil((highest + 0.5) / 4 / round);
      /** @param {S} sample */
      const x = (sample) => Math.max(0, (1000 * (Date.parse(sample.at) - start)) / (end - start)).toFixed(1);
      /** Draws one series as steps: each value holds until the next sample. @param {Series<S>} series */
      function path({ look, value }) {
        const y = (/** @type {S} */ sample) => (100 - (100 * value(sample)) / unitSize / top).toFixed(2);
        const steps = samples.map((sample, index) => (index ? `H${x(sample)}V` : `M${x(sample)} `) + y(sample));
        const closing = look.includes("area") ? `V100H${x(samples[0])}Z` : "";
        return svg("path", {
          class: look,
          d: `${steps.join("")}H${((1000 * (now - start)) / (end - start)).toFixed(1)}${closing}`,
        });
      }
      drawing.setAttribute(
        "aria-label",
        `${name}, lately: ${describe(samples[samples.length - 1])}. ${unit} peaked at ${number(peak)}`,
      );
      patch(
        drawing,
        svg("path", { class: "grid", d: "M0 0H1000M0 25H1000M0 50H1000M0 75H1000M0 100H1000" }),
        series.map(path),
        limit > 0 && svg("path", { class: "limit", d: `M0 ${100 - (100 * limit) / top}H1000` }),
      );
      patch(unitLabel, unit);
      patch(
        levels,
        [4, 3, 2, 1, 0].map((line) => h("span", {}, number((top * line) / 4))),
      );
      patch(times, timeLabels(start, end, area.clientWidth));
      point(pointed);
    },
  };
}

/**
 * Returns the time axis's labels, at round times in the viewer's zone. Times are in Unix milliseconds.
 * @param {number} start @param {number} end @param {number} widthPx
 */
function timeLabels(start, end, widthPx) {
  const most = Math.max(2, widthPx / LABEL_PX);
  const step = TICKS_MS.find((step) => (end - start) / step <= most) ?? end - start;
  /** @type {Intl.DateTimeFormatOptions} */
  const style = step >= DAY ? { month: "short", day: "numeric" } : { timeStyle: step < MINUTE ? "medium" : "short" };
  const zone = new Date(start).getTimezoneOffset() * MINUTE;
  const labels = [];
  for (let time = Math.ceil((start - zone) / step) * step + zone; time < end; time += step) {
    const share = (time - start) / (end - start);
    if ((1 - share) * widthPx > 70)
      labels.push(h("span", { style: { left: `${100 * share}%` } }, new Date(time).toLocaleString(undefined, style)));
  }
  return labels;
}
