// One channel: its figures, its lace tree, its cycle, and its pages and files.

import { get, getSlots } from "./api.js";
import { h, patch } from "./dom.js";
import { fileTable } from "./file-table.js";
import { count, number, percent, slotTime } from "./format.js";
import { pageTable } from "./page-table.js";
import { perRevision } from "./route.js";
import { laceTree } from "./tree.js";
import { card, countTile, hint, idDigits, pageKey, slotBox, tile } from "./widgets.js";

/** @import { Channel, Page, Slot } from "./api.js" */

/** The most slots of a channel's cycle that are drawn. */
const CYCLE_SLOTS = 256;

/** @param {number} id @returns {import("./route.js").View} */
export function channelView(id) {
  const tiles = h("div", { class: "tiles" });
  const cycle = h("div");
  const tree = laceTree(id);
  const pages = pageTable(id);
  const files = fileTable(id);
  const details = h("div", { class: "stack" }, tree.element, cycle, pages.element, files.element);
  /** The slot in which the drawn cycle goes out of date even without a new revision, because a page starts or ends. */
  let until = Infinity;
  let cyclesEnded = 0;
  /** @type {(context: import("./route.js").Context, cyclesEnded: number) => Promise<void>} */
  const draw = perRevision(async ({ status, signal }) => {
    /** @type {Channel} */
    const channel = await get(`v1/channels/${id}`, {}, signal);
    files.element.hidden = !channel.files;
    pages.element.hidden = channel.files > 0 && channel.pages === channel.strands;
    const length = channel.cycle_length;
    const short = length !== null && length <= CYCLE_SLOTS;
    const whole = short ? await wholeCycle(id, signal) : null;
    /** @type {Slot[]} */
    const slots = whole?.slots ?? (await getSlots(id, { count: CYCLE_SLOTS }, signal)).slots;
    until = whole?.until ?? Infinity;
    patch(
      tiles,
      countTile(
        channel.pages - channel.strands,
        channel.files,
        " on it",
        h("a", { href: `#/air?channel=${id}` }, "See them on air"),
      ),
      tile("Slots taken", percent(channel.utilization), `${percent(1 - channel.utilization)} idle`),
      tile("Asked for", percent(channel.load), `${percent(channel.utilization - channel.load)} lost to rounding`),
      tile(
        "Cycle length",
        length === null ? "Over 2⁵³" : length > 1e9 ? length.toExponential(1) : number(length),
        length === null ? "slots" : `${length === 1 ? "slot" : "slots"}, or ${slotTime(length, status)}`,
      ),
    );
    patch(
      cycle,
      card(
        "Cycle",
        hint(
          short
            ? `The channel repeats every ${count(length, "slot")}${whole?.until ? `, until a page starts or ends in slot ${number(whole.until)}` : ""}.`
            : `The cycle is too long to lay out. These are the ${CYCLE_SLOTS} slots from slot ${number(slots[0].slot)}.`,
        ),
        h(
          "div",
          { class: "cycle", style: { "--span": idDigits(slots) > 3 ? 2 : 1 } },
          slots.map((slot) => slotBox(slot, false)),
        ),
        pageKey(slots),
      ),
    );
  });
  return {
    title: `Channel ${id}`,
    element: h("div", { class: "stack" }, tiles, details),
    async refresh(context) {
      details.hidden = id > context.status.last_channel;
      if (details.hidden)
        return patch(tiles, hint("There is no such channel. ", h("a", { href: "#/" }, "See the overview"), "."));
      if (context.status.current_slot >= until) cyclesEnded += 1;
      const drawn = draw(context, cyclesEnded);
      await Promise.all([drawn, tree.refresh(context), pages.refresh(context), files.refresh(context)]);
    },
  };
}

/**
 * Fetches one full cycle of a channel's slots, and the slot until which it is valid (null if it has no end).
 * @param {number} id @param {AbortSignal} signal @returns {Promise<{slots: Slot[], until: number | null}>}
 */
async function wholeCycle(id, signal) {
  /** @type {{cycle: (string | null)[] | null, cycle_until: number | null, entries: Page[]}} */
  const { cycle, cycle_until, entries } = await get(`v1/channels/${id}/schedule`, { limit: CYCLE_SLOTS }, signal);
  // The cycle can have grown since its length was read.
  const names = cycle?.slice(0, CYCLE_SLOTS) ?? [];
  // The strands of a file share its name, and so do a page and its successor.
  const holder = (/** @type {number} */ slot) => entries.find((page) => slot % page.period === page.offset) ?? null;
  return { until: cycle_until, slots: names.map((name, slot) => ({ slot, page: name === null ? null : holder(slot) })) };
}
