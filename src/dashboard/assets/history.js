// Channels and load over time.

import { codeOf, explain, get } from "./api.js";
import { h, patch, svg } from "./dom.js";
import { nowMs, number } from "./format.js";
import { here, whole } from "./route.js";
import { card, hint, legend } from "./widgets.js";

/** @typedef {{at: string, channels: number, min_channels: number, load: number}} Sample */

const RANGES = { Hour: 3600, Day: 86_400, Month: 30 * 86_400, All: 0 };
/** History is read from the database, so it is fetched less often than the rest. */
const FETCH_EVERY_MS = 10_000;

/** @returns {import("./route.js").Part} */
export function historyChart() {
  const element = h("div");
  let last = { seconds: -1, at: 0, samples: /** @type {Sample[]} */ ([]), fault: "" };
  return {
    element,
    async refresh({ status, query, signal }) {
      const seconds = Object.values(RANGES).find((range) => range === whole(query.seconds)) ?? 0;
      if (seconds !== last.seconds || performance.now() - last.at > FETCH_EVERY_MS) {
        const answer = await get("v1/history", { seconds }, signal).catch((error) => {
          if (codeOf(error) !== "store_unavailable") throw error;
          return { samples: [], fault: explain(error) };
        });
        last = { seconds, at: performance.now(), fault: "", ...answer };
      }
      const end = nowMs(status);
      const start = Math.max(Date.parse(status.epoch), seconds && end - seconds * 1000);
      const ranges = Object.entries(RANGES).map(([name, range]) =>
        h("a", { href: here({ seconds: range }), "aria-current": range === seconds && "true" }, name),
      );
      patch(
        element,
        card(
          "Over time",
          h(
            "div",
            { class: "row between" },
            legend([
              ["line channels", "Channels in use"],
              ["line minimum", "Minimum, H"],
              ["area", "Load"],
            ]),
            h("nav", { "aria-label": "Range" }, ranges),
          ),
          last.fault
            ? hint(last.fault)
            : plot([...last.samples, { ...status, at: new Date(end).toISOString() }], start, end),
        ),
      );
    },
  };
}

/** @param {Sample[]} samples @param {number} start @param {number} end */
function plot(samples, start, end) {
  const peak = Math.max(...samples.map((sample) => sample.channels));
  const unit = 10 ** Math.max(0, Math.floor(Math.log10(peak / 4)));
  const top = 4 * unit * Math.ceil((peak + 0.5) / 4 / unit);
  /** @param {Sample} sample */
  const x = (sample) => Math.max(0, (1000 * (Date.parse(sample.at) - start)) / (end - start || 1)).toFixed(1);
  /** A figure holds until the next sample. @param {"channels" | "min_channels" | "load"} field */
  const steps = (field) =>
    samples
      .map(
        (sample, index) =>
          `${index ? "H" : "M"}${x(sample)}${index ? "V" : " "}${(100 - (100 * sample[field]) / top).toFixed(2)}`,
      )
      .join("");
  /** @type {Intl.DateTimeFormatOptions} */
  const style = end - start > 43_200_000 ? { dateStyle: "medium", timeStyle: "short" } : { timeStyle: "medium" };
  const label = `Channels went from ${samples[0].channels} to ${samples.at(-1)?.channels}, and peaked at ${peak}`;
  return h(
    "div",
    { class: "plot" },
    h(
      "div",
      { class: "y" },
      [4, 3, 2, 1, 0].map((line) => h("span", {}, number((top * line) / 4))),
    ),
    svg(
      "svg",
      { viewBox: "0 0 1000 100", preserveAspectRatio: "none", role: "img", "aria-label": label },
      svg("path", { class: "grid", d: "M0 0H1000M0 25H1000M0 50H1000M0 75H1000M0 100H1000" }),
      svg("path", { class: "area", d: `${steps("load")}V100H${x(samples[0])}Z` }),
      svg("path", { class: "channels", d: steps("channels") }),
      svg("path", { class: "minimum", d: steps("min_channels") }),
    ),
    h("div", { class: "x" }, h("span", {}, new Date(start).toLocaleString(undefined, style)), h("span", {}, "now")),
  );
}
