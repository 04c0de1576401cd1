// The "On air" view: a timeline of the coming slots, for a few channels at a time.

import { getSlots } from "./api.js";
import { barcode, timeAxis } from "./barcode.js";
import { h, patch } from "./dom.js";
import { clockTime, count, slotTime } from "./format.js";
import { here, refreshNow } from "./route.js";
import { card, channelLink, channelRange, idDigits, pageKey, slotBox } from "./widgets.js";

/** How many channels the timeline shows at once. */
const LANES = 8;
/** The most slots fetched for each channel when slots are drawn as boxes. */
const MAX_SLOTS = 160;
/** How many slots each zoom level shows. 0 is the closest level, which draws each slot as a box. */
const ZOOMS = [0, 100, 300, 1000, 3000];
/** Slots shorter than this open zoomed out, since a row of boxes would show only an instant. */
const SHORT_SLOT_MS = 10;
/** The width of a slot's box when it shows the page's name. */
const NAME_PX = 124;
const DIGIT_PX = 8;
/** The fastest that the timeline scrolls. The eye cannot follow more, so a faster one is shown as still frames. */
const MAX_PX_PER_S = 400;
const reducedMotion = matchMedia("(prefers-reduced-motion: reduce)");

/** @returns {import("./route.js").View} */
export function airView() {
  const caption = h("p", { class: "hint" });
  const toggle = h("span", { class: "row" });
  const labels = h("div", { class: "lane-labels" });
  const strip = h("div", { class: "strip" });
  const final = h("div", { class: "final" }, h("span", {}, "Final"));
  const frame = h("div", { class: "frame" }, final, strip);
  const timeline = h("div", { class: "timeline" }, labels, frame);
  const below = h("div", { class: "stack" });
  const pause = h("button", { type: "button", onclick: togglePause }, "Pause");
  let paused = false;
  /** The URL fragment that was last drawn. While paused, the view is redrawn only if the fragment changes. */
  let drawn = "";
  /** The number of digits in the longest page id seen. It only grows, so that the width of a slot does not flicker. */
  let digits = 3;
  /** @type {Animation | undefined} */
  let motion;

  function togglePause() {
    paused = !paused;
    patch(pause, paused ? "Resume" : "Pause");
    if (paused) motion?.pause();
    else refreshNow();
  }

  /** @type {import("./route.js").View} */
  const view = {
    title: "On air",
    element: card(
      "Coming slots",
      h("div", { class: "row between" }, caption, h("div", { class: "row" }, toggle, pause)),
      timeline,
      below,
    ),
    async refresh(context) {
      const { status, query, signal } = context;
      if (paused && drawn === location.hash) return;
      const asked = performance.now();
      timeline.hidden = status.last_channel === 0;
      if (timeline.hidden)
        return patch(caption, "Nothing is on air yet. ", h("a", { href: "#/pages" }, "Register a page"), ".");

      const slotMs = status.slot_duration_us / 1000;
      digits = Math.max(digits, String(status.pages).length);
      const zoom =
        ZOOMS.find((slots) => String(slots) === query.zoom) ?? (query.show || slotMs >= SHORT_SLOT_MS ? 0 : 300);
      const named = query.show ? query.show === "names" : slotMs >= 400 || digits > 3;
      const px = zoom ? (frame.clientWidth || zoom) / zoom : named ? NAME_PX : 10 + digits * DIGIT_PX;
      const tooFast = !zoom && (px * 1000) / slotMs > MAX_PX_PER_S;
      const moving = !zoom && !tooFast && !reducedMotion.matches && !paused;
      // Two seconds to spare keep the frame full until the next refresh.
      const spare = moving ? Math.ceil(2000 / slotMs) : 0;
      const slots = {
        from: status.current_slot,
        count: zoom || Math.min(Math.ceil((frame.clientWidth || px) / px) + spare, MAX_SLOTS),
      };
      const { first, last, links } = channelRange(context, LANES);
      const lanes = await Promise.all(
        Array.from({ length: last - first + 1 }, (_, index) => getSlots(first + index, slots, signal)),
      );
      if (paused && drawn === location.hash) return;
      drawn = location.hash;
      const all = lanes.flatMap((lane) => lane.slots);
      digits = Math.max(digits, idDigits(all));
      view.everyMs = moving ? 500 : 2000;

      const ahead = Math.max(0, status.final_through - status.current_slot);
      patch(
        caption,
        status.air.state === "nobody_sending" && status.air.channels_sent === 0 &&
          "This is only the schedule: without a transmitter, nothing goes out. ",
        tooFast &&
          `Slots of ${slotTime(1, status)} would pass too fast to read, so this is a still, taken every 2\u00a0s. `,
        zoom > 0 &&
          `The next ${slotTime(zoom, status)}, taken every 2\u00a0s. Point at a stripe to see the slots of its page or file. `,
        "The left edge is now. ",
        ahead
          ? `No change can touch the final part, which runs ${count(ahead, "slot")} (${slotTime(ahead, status)}) ahead.`
          : "No coming slot is final.",
      );
      patch(toggle, controls(zoom, named));
      patch(
        labels,
        lanes.map((lane) => channelLink(lane.channel)),
      );
      strip.classList.toggle("wide", zoom > 0);
      patch(
        strip,
        zoom
          ? [timeAxis(zoom * status.slot_duration_us, frame.clientWidth), ...lanes.map(barcode)]
          : boxes(lanes, named, status),
      );
      patch(below, links, pageKey(all));
      timeline.classList.toggle("named", named);
      timeline.style.setProperty("--slot", `${px}px`);
      final.hidden = ahead === 0;
      final.style.width = `min(101%, ${(moving ? ahead : ahead + 1) * px}px)`;

      motion?.cancel();
      if (!moving) return;
      motion = strip.animate(
        { translate: ["0", `${-(spare + 1) * px}px`] },
        { duration: (spare + 1) * slotMs, fill: "forwards" },
      );
      motion.currentTime = (status.now_us % status.slot_duration_us) / 1000 + performance.now() - asked;
    },
  };
  return view;
}

/** Returns the links that zoom, and that switch between names and ids. @param {number} zoom @param {boolean} named */
function controls(zoom, named) {
  /** @param {string} text @param {number | undefined} slots */
  const link = (text, slots) =>
    h(
      "a",
      {
        class: "button",
        href: slots !== undefined && here({ zoom: String(slots) }),
        "aria-disabled": slots === undefined && "true",
      },
      text,
    );
  const level = ZOOMS.indexOf(zoom);
  return [
    !zoom &&
      h(
        "a",
        { class: "button", href: here({ show: named ? "numbers" : "names" }) },
        named ? "Show numbers" : "Show names",
      ),
    link("Zoom in", ZOOMS[level - 1]),
    link("Zoom out", ZOOMS[level + 1]),
  ];
}

/**
 * Returns the closest zoom level: a time ruler, and a row of slot boxes for each channel.
 * @param {{channel: number, slots: import("./api.js").Slot[]}[]} lanes
 * @param {boolean} named
 * @param {import("./api.js").Status} status
 */
function boxes(lanes, named, status) {
  const tickEvery = named ? 2 : 5;
  const ticks = lanes[0].slots.map(({ slot }) =>
    h("span", { "data-key": slot }, slot % tickEvery === 0 && h("small", {}, clockTime(slot, status))),
  );
  return [
    h("div", { class: "ruler", "aria-hidden": "true" }, ticks),
    ...lanes.map((lane) =>
      h(
        "div",
        { class: "lane", role: "group", "aria-label": `Channel ${lane.channel}` },
        lane.slots.map((slot) => slotBox(slot, named)),
      ),
    ),
  ];
}
