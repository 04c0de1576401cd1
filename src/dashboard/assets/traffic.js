// What the transmitters have sent in the last hour: the bit rate, and the slots that were late or skipped.

import { get } from "./api.js";
import { h } from "./dom.js";
import { RATE_UNITS, number, scaled, unitFor } from "./format.js";
import { historyPlot } from "./history-plot.js";
import { card, legend } from "./widgets.js";

/** @typedef {{at: string, sent_bits: number, extra_bits: number, late_slots: number, skipped_slots: number}} Sample */

const FETCH_EVERY_MS = 2500;

/** @param {Sample} sample */
const allBits = (sample) => sample.sent_bits + sample.extra_bits;

/** @returns {import("./route.js").Part} */
export function trafficChart() {
  const bits = historyPlot(
    "Bit rate",
    [
      { look: "area extra", value: allBits },
      { look: "area scheduled", value: (sample) => sample.sent_bits },
    ],
    (sample) => `${scaled(sample.sent_bits, RATE_UNITS)} scheduled, ${scaled(sample.extra_bits, RATE_UNITS)} extra`,
  );
  const faults = historyPlot(
    "Late and skipped slots",
    [
      { look: "late", value: (sample) => sample.late_slots },
      { look: "skipped", value: (sample) => sample.skipped_slots },
    ],
    (/** @type {Sample} */ sample) =>
      `${number(sample.late_slots)} late and ${number(sample.skipped_slots)} skipped a second`,
  );
  const key = legend([
    ["scheduled", "Scheduled"],
    ["extra", "Extra, in idle slots"],
    ["line late", "Late"],
    ["line skipped", "Skipped"],
  ]);
  const element = card("What went out", key, bits.element, h("div", { class: "short" }, faults.element));
  element.hidden = true;
  let fetchedAt = -Infinity;
  return {
    element,
    async refresh({ signal }) {
      if (performance.now() - fetchedAt < FETCH_EVERY_MS) return;
      /** @type {{step_s: number, samples: Sample[]}} */
      const { step_s, samples } = await get("v1/transmitters/history", {}, signal);
      fetchedAt = performance.now();
      element.hidden = !samples.length;
      if (!samples.length) return;
      const start = Date.parse(samples[0].at);
      const end = start + 1000 * step_s * samples.length;
      const { unit, size } = unitFor(Math.max(...samples.map(allBits)), RATE_UNITS);
      bits.draw(samples, start, end, unit, size);
      faults.draw(samples, start, end, "Slots a second");
    },
  };
}
