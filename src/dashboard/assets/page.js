// The view of one page: its window, period and rules, coming broadcasts, content, predecessor, successor and history.

import { answer, codeOf, get, withQuery } from "./api.js";
import { auditTable } from "./audit-table.js";
import { h, patch } from "./dom.js";
import { bytes, clockTime, comingSlots, count, dateTime, number, percent, slotTime } from "./format.js";
import { pageEditor } from "./page-editor.js";
import { perRevision } from "./route.js";
import { rulePhrases } from "./rules.js";
import { card, cell, channelLink, hint, pageLabel, table, tile } from "./widgets.js";

/** @import { Page, Status } from "./api.js" */
/** @typedef {{type: string, size: number, text: string | null}} Content `text` is null if it is not UTF-8. */

/** How many coming broadcasts are listed. */
const BROADCASTS = 6;
/** The period that each kind of policy gives a page when nothing is in the way. @type {Record<string, string>} */
const PREFERRED_PERIODS = {
  dynamic: "a power of two times a small odd number, and allows larger odd numbers as the load grows",
  fixed: "a power of two times a small odd number, which for fixed:K is below 2K",
  ladder: "the longest of its rungs that is within the window",
  tight: "a period that fits the free slots of a channel with little waste",
};

/** @param {number} id @returns {import("./route.js").View} */
export function pageView(id) {
  const top = h("div", { class: "stack" });
  const bottom = h("div", { class: "halves" });
  const editor = pageEditor();
  const history = auditTable(() => ({ page: id }));
  const load = perRevision(async ({ signal }) => {
    /** @type {Page | null} */
    const page = await get(`v1/pages/${id}`, {}, signal).catch((error) => {
      if (codeOf(error) !== "unknown_page") throw error;
      return null;
    });
    /** @type {Page | null} The record of an old page may have been deleted. */
    const old = page?.replaces ? await get(`v1/pages/${page.replaces}`, {}, signal).catch(() => null) : null;
    return { page, old, content: page?.content_version ? await loadContent(id, signal) : null };
  });
  return {
    title: `Page ${id}`,
    element: h("div", { class: "stack" }, top, editor.element, bottom, card("History", history.element)),
    async refresh(context) {
      const { status } = context;
      const [{ page, old, content }] = await Promise.all([load(context), history.refresh(context)]);
      editor.show(page && isChangeable(page, status) ? page : null, content, status);
      if (!page) return patch(top, hint("There is no such page. ", h("a", { href: "#/pages" }, "See the list"), "."));
      const rules = rulePhrases(page, status).join(", ");
      patch(
        top,
        h("p", { class: "page subject" }, pageLabel(page)),
        lineage(page, old, status),
        rules !== "" && h("p", {}, `Placement rules: ${rules}.`),
        figureTiles(page, status),
        h("p", {}, periodReason(page, status)),
      );
      patch(bottom, broadcastsCard(page, status), contentCard(page, content));
    },
  };
}

/** @param {number} id @param {AbortSignal} signal @returns {Promise<Content>} */
async function loadContent(id, signal) {
  const response = await answer(`v1/pages/${id}/content`, { signal }, 30_000);
  const buffer = await response.arrayBuffer();
  const text = new TextDecoder("utf-8", { ignoreBOM: true }).decode(buffer);
  const isText = !text.includes("\ufffd") && !text.includes("\0");
  return { type: response.headers.get("content-type") ?? "", size: buffer.byteLength, text: isText ? text : null };
}

/**
 * Returns whether a page can be edited: it is no strand, it has no successor, and any end is not yet final.
 * @param {Page} page @param {Status} status
 */
const isChangeable = (page, status) =>
  !page.file && !page.replaced_by && (page.end_slot === null || page.end_slot > status.final_through + 1);

/**
 * Returns the paragraph that names a page's file, predecessor and successor, and says when it ends.
 * @param {Page} page @param {Page | null} old The page that it replaces. @param {Status} status
 */
function lineage({ name, channel, file, replaces, replaced_by, end_slot, end_at }, old, status) {
  /** @param {number} id */
  const link = (id) => h("a", { href: `#/pages/${id}` }, `page ${id}`);
  const hasEnded = end_slot !== null && end_slot <= status.current_slot;
  return h(
    "p",
    {},
    file ? ["It is a strand of ", h("a", { href: withQuery("#/files", { prefix: name }) }, "a file"), ". "] : [],
    replaces ? ["It replaces ", link(replaces), ". "] : [],
    old && old.channel !== channel
      ? h("strong", {}, `It has moved from channel ${old.channel}, so receivers must hear channel ${channel}. `)
      : [],
    replaced_by ? ["Its successor is ", link(replaced_by), ". "] : [],
    end_slot === null ? "It has no end." : `It ${hasEnded ? "went" : "goes"} off the air on ${dateTime(end_at)}.`,
  );
}

/** @param {Page} page @param {Status} status */
function figureTiles({ window, period, offset, channel }, status) {
  const spare = window - period;
  const examples = [0, 1, 2].map((turn) => offset + turn * period).join(", ");
  return h(
    "div",
    { class: "tiles" },
    tile("Window", slotTime(window, status), `${count(window, "slot")}: the longest wait allowed`),
    tile(
      "Period",
      slotTime(period, status),
      `${count(period, "slot")}: ${spare ? `${slotTime(spare, status)} to spare` : "just in time"}`,
    ),
    tile("Share of its channel", percent(1 / period), `It asked for ${percent(1 / window)}`),
    tile("Slots", `${number(offset)} mod ${number(period)}`, `Slots ${examples}, … of `, channelLink(channel)),
  );
}

/**
 * Says how a page's window became its period. The record does not tell whether the policy's own choice was taken, so
 * the text gives what the policy prefers, and then whatever may have overruled that.
 * @param {Page} page @param {Status} status
 */
function periodReason({ window, period, min_period, on_channel, replaces }, { policy, max_channels }) {
  const asked = `Its window of ${count(window, "slot")}`;
  if (min_period === window) return `${asked} is also its period, because its rule asks for an exact period.`;
  if (period === window) return `${asked} needed no rounding, and is also its period.`;
  const causes = [
    (min_period || on_channel) && "its placement rules",
    replaces && "the slots that were free when it replaced another page",
    max_channels && "the channel limit",
  ].filter(Boolean);
  const exception = causes.length ? `, but ${causes.join(" or ")} may have forced another choice` : "";
  return (
    `${asked} was rounded down to a period of ${number(period)}, since a channel can interleave only some periods. ` +
    `The current policy, ${policy}, prefers ${PREFERRED_PERIODS[policy.split(":")[0]]}${exception}.`
  );
}

/** @param {Page} page @param {Status} status */
function broadcastsCard(page, status) {
  const rows = comingSlots(page, status, BROADCASTS).map((slot) =>
    h(
      "tr",
      {},
      cell("At", clockTime(slot, status)),
      cell("In", slotTime(slot - status.current_slot, status)),
      cell("Slot", number(slot)),
    ),
  );
  return card("Coming broadcasts", rows.length ? table(["At", "In", "Slot"], rows) : hint("It has had its last."));
}

/** @param {Page} page @param {Content | null} content */
const contentCard = (page, content) =>
  card(
    "Content and metadata",
    content
      ? hint(`Version ${page.content_version}: ${bytes(content.size)} of ${content.type}.`)
      : hint(page.file ? "It carries parts of its file." : "It has no content, and goes out empty."),
    content?.text && h("pre", {}, content.text),
    page.metadata === null ? hint("It has no metadata.") : h("pre", {}, JSON.stringify(page.metadata, null, 2)),
  );
