// The drawing of the history: steps, two axes, and a read-out under the pointer or the arrow keys.

import { h, patch, svg } from "./dom.js";
import { count, dateTime, number } from "./format.js";

/** @typedef {{at: string, pages: number, channels: number, min_channels: number, load: number}} Sample */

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

export function historyPlot() {
  const levels = h("div", { class: "y" });
  const drawing = svg("svg", { viewBox: "0 0 1000 100", preserveAspectRatio: "none", role: "img" });
  const cursor = h("div", { class: "cursor", hidden: true });
  const area = h(
    "div",
    { class: "canvas", tabindex: 0, role: "group", "aria-label": "History; the arrow keys move through it" },
    drawing,
    cursor,
  );
  const times = h("div", { class: "axis" });
  const readout = h("p", { class: "readout", role: "status" });
  let shown = { samples: /** @type {Sample[]} */ ([]), start: 0, end: 1, now: 1 };
  /** @type {number | null} Where the pointer is, as a share of the width. */
  let pointed = null;

  /** @param {number | null} share */
  function point(share) {
    const { samples, start, end, now } = shown;
    pointed = share === null ? null : Math.max(0, Math.min(share, (now - start) / (end - start)));
    cursor.hidden = pointed === null;
    if (pointed === null) return patch(readout);
    const time = start + pointed * (end - start);
    const sample = samples.filter(({ at }) => Date.parse(at) <= time).at(-1) ?? samples[0];
    cursor.style.left = `${100 * pointed}%`;
    readout.classList.toggle("left", pointed > 0.5);
    const figures = `${count(sample.channels, "channel")}, minimum ${number(sample.min_channels)}, load ${number(sample.load)}, ${count(sample.pages, "page")}`;
    patch(readout, h("b", {}, dateTime(new Date(time).toISOString())), h("br"), figures);
  }
  area.onpointermove = ({ clientX }) => point((clientX - area.getBoundingClientRect().left) / area.clientWidth);
  area.onpointerleave = area.onblur = () => point(null);
  area.onkeydown = ({ key }) => {
    const step = { ArrowLeft: -0.02, ArrowRight: 0.02 }[key];
    if (step) point((pointed ?? 1) + step);
  };
  area.append(readout);

  return {
    element: h("div", { class: "plot" }, h("span", { class: "unit" }, "Channels"), levels, area, times),
    /** @param {Sample[]} samples @param {number} start @param {number} now */
    draw(samples, start, now) {
      const end = Math.max(now, start + 1000);
      shown = { samples, start, end, now };
      const peak = Math.max(...samples.map((sample) => sample.channels));
      const unit = 10 ** Math.max(0, Math.floor(Math.log10(peak / 4)));
      const top = 4 * unit * Math.ceil((peak + 0.5) / 4 / unit);
      /** @param {Sample} sample */
      const x = (sample) => Math.max(0, (1000 * (Date.parse(sample.at) - start)) / (end - start)).toFixed(1);
      /** A figure holds until the next sample. @param {"channels" | "min_channels" | "load"} field */
      const steps = (field) =>
        samples
          .map(
            (sample, index) =>
              `${index ? "H" : "M"}${x(sample)}${index ? "V" : " "}${(100 - (100 * sample[field]) / top).toFixed(2)}`,
          )
          .join("");
      drawing.setAttribute(
        "aria-label",
        `Channels went from ${samples[0].channels} to ${samples.at(-1)?.channels}, and peaked at ${peak}`,
      );
      patch(
        drawing,
        svg("path", { class: "grid", d: "M0 0H1000M0 25H1000M0 50H1000M0 75H1000M0 100H1000" }),
        svg("path", { class: "area", d: `${steps("load")}V100H${x(samples[0])}Z` }),
        svg("path", { class: "channels", d: steps("channels") }),
        svg("path", { class: "minimum", d: steps("min_channels") }),
      );
      patch(
        levels,
        [4, 3, 2, 1, 0].map((line) => h("span", {}, number((top * line) / 4))),
      );
      patch(times, timeLabels(start, end, area.clientWidth));
      point(pointed);
    },
  };
}

/** Round times in the viewer's zone. @param {number} start @param {number} end @param {number} widthPx */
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
