// Channels and load over time.

import { codeOf, explain, get } from "./api.js";
import { h, patch } from "./dom.js";
import { count, nowMs, number } from "./format.js";
import { historyPlot } from "./history-plot.js";
import { here, whole } from "./route.js";
import { cardWithAside, hint, legend } from "./widgets.js";

/** @typedef {{at: string, pages: number, channels: number, min_channels: number, load: number}} Sample */

/** The time ranges that the chart offers, in seconds. 0 is the whole history. */
const RANGES = { Hour: 3600, Day: 86_400, Month: 30 * 86_400, All: 0 };
/** History is read from the database, so it is fetched less often than the rest. */
const FETCH_EVERY_MS = 10_000;

/** @returns {import("./route.js").Part} */
export function historyChart() {
  const plot = historyPlot(
    "History",
    [
      { look: "area", value: (sample) => sample.load },
      { look: "channels", value: (sample) => sample.channels },
      { look: "minimum", value: (sample) => sample.min_channels },
    ],
    (/** @type {Sample} */ { channels, min_channels, load, pages }) =>
      `${count(channels, "channel")}, minimum ${number(min_channels)}, load ${number(load)}, ${count(pages, "page")}`,
  );
  const rangeLinks = h("nav", { "aria-label": "Range" });
  const key = h("div");
  const fault = hint();
  const element = cardWithAside("Over time", rangeLinks, key, fault, plot.element);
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
      const now = nowMs(status);
      const samples = [...last.samples, { ...status, at: new Date(now).toISOString() }];
      const ranges = Object.entries(RANGES).map(([name, range]) =>
        h("a", { href: here({ seconds: range }), "aria-current": range === seconds && "true" }, name),
      );
      const limit = status.max_channels ?? 0;
      // A distant limit is left off the scale, so that it does not squash the rest.
      const isDrawn = samples.some((sample) => limit <= 4 * sample.channels);
      /** @type {[string, string][]} */
      const entries = [
        ["line channels", "In use"],
        ["line minimum", "Minimum, H"],
        ["area", "Load"],
      ];
      if (limit) entries.push(["line limit", `Limit, ${number(limit)}${isDrawn ? "" : " (off the scale)"}`]);
      patch(key, legend(entries));
      patch(rangeLinks, ranges);
      patch(fault, last.fault);
      fault.hidden = !last.fault;
      // The time before the first page would only be a flat line, with all that matters squeezed into its edge.
      const used = samples.slice(
        Math.max(
          0,
          samples.findIndex((sample) => sample.channels > 0),
        ),
      );
      const start = Math.max(Date.parse(used[0].at), seconds && now - seconds * 1000);
      plot.draw(used, start, now, "Channels", 1, isDrawn ? limit : 0);
    },
  };
}
