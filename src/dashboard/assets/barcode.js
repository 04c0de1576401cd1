// Many slots of a channel at once, each a thin stripe in its page's colour.

import { h, svg } from "./dom.js";
import { duration } from "./format.js";
import { hue, shownId } from "./widgets.js";

const LABEL_PX = 90;

/**
 * Draws a channel's slots as stripes. Each page or file is one SVG path, so pointing at a stripe highlights all of its
 * slots.
 * @param {{channel: number, slots: import("./api.js").Slot[]}} lane
 */
export function barcode({ channel, slots }) {
  /** @type {Map<number, {page: import("./api.js").PageRef, outline: string}>} */
  const shapes = new Map();
  slots.forEach(({ page }, index) => {
    if (!page) return;
    const outline = shapes.get(shownId(page))?.outline ?? "";
    shapes.set(shownId(page), { page, outline: `${outline}M${index} 0h1v1h-1z` });
  });
  return svg(
    "svg",
    {
      class: "barcode",
      viewBox: `0 0 ${slots.length} 1`,
      preserveAspectRatio: "none",
      role: "img",
      "aria-label": `Channel ${channel}`,
    },
    [...shapes.values()].map(({ page, outline }) =>
      svg("path", { d: outline, style: hue(page) }, svg("title", {}, page.name)),
    ),
  );
}

/**
 * Draws a time axis from now to `spanUs` ahead, labelled at round intervals.
 * @param {number} spanUs @param {number} widthPx
 */
export function timeAxis(spanUs, widthPx) {
  const least = (spanUs * LABEL_PX) / Math.max(widthPx, LABEL_PX);
  const unit = [3600e6, 60e6].find((unit) => least >= unit) ?? 1;
  const power = unit * 10 ** Math.floor(Math.log10(least / unit));
  const step = power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
  const times = Array.from({ length: Math.ceil((spanUs - least / 2) / step) }, (_, index) => index * step);
  return h(
    "div",
    { class: "axis", "aria-hidden": "true" },
    times.map((time) =>
      h("span", { style: { left: `${(100 * time) / spanUs}%` } }, time ? `+${duration(time)}` : "now"),
    ),
  );
}
