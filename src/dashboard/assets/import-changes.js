// Shows the changes that importing a list makes, with the old values beside the new.

import { answer, get } from "./api.js";
import { ask } from "./dialog.js";
import { h } from "./dom.js";
import { bytes, count, dateTime, number, slotTime, slotTimeAndCount } from "./format.js";
import { rulePhrases } from "./rules.js";
import { cell, hint, listRows, table } from "./widgets.js";

/** @import { Page, Status } from "./api.js" */
/**
 * @typedef {{name: string, action: string, moved_from?: number, page: Page}} Change
 * @typedef {{changes: Change[], unchanged: number, unlisted: number, channels_before: number, channels: number}} Applied
 * @typedef {{page: Page, contents: string[]}} Old `contents` has the old and the new, if they differ.
 */

/** The kinds of change, in display order. Retirements come first, so that a long list cannot hide them. */
const ACTIONS = ["retired", "replaced", "updated", "added"];
const EXCERPT_CHARACTERS = 40;
const MAX_NAMES_SHOWN = 10;

/** @param {Applied} applied */
const groupByAction = ({ changes }) => ACTIONS.map((action) => changes.filter((change) => change.action === action));

/** @param {Applied} applied */
const shownChanges = (applied) => groupByAction(applied).flat().slice(0, listRows());

/** @param {string} text */
const shortened = (text) => (text.length > EXCERPT_CHARACTERS ? `${text.slice(0, EXCERPT_CHARACTERS)}…` : text);

/** Returns the start of a content in quotes, or its size if it is not text. @param {Uint8Array} content */
function excerpt(content) {
  const text = new TextDecoder().decode(content);
  return /[\0\ufffd]/.test(text) ? bytes(content.length) : `“${shortened(text)}”`;
}

/**
 * Fetches the current state of each page that a shown change touches, keyed by name. Call this before the list is
 * applied.
 * @param {Applied} dryRun @param {string} list The pages that were asked for, as JSON.
 */
export async function oldValues(dryRun, list) {
  /** @type {{name: string, content_base64?: string}[]} */
  const asked = JSON.parse(list);
  /** @param {Change} change @returns {Promise<[string, Old]>} */
  async function load({ name, action, page: changed }) {
    /** @type {Page} */
    const page = await get(`v1/pages/${action === "replaced" ? changed.replaces : changed.id}`);
    const given = asked.find((page) => page.name === name)?.content_base64;
    if (typeof given !== "string" || changed.content_version === page.content_version)
      return [name, { page, contents: [] }];
    const stored = page.content_version && (await answer(`v1/pages/${page.id}/content`, {}, 30_000));
    const before = stored ? excerpt(new Uint8Array(await stored.arrayBuffer())) : "none";
    return [
      name,
      { page, contents: [before, excerpt(Uint8Array.from(atob(given), (letter) => letter.charCodeAt(0)))] },
    ];
  }
  return new Map(
    await Promise.all(
      shownChanges(dryRun)
        .filter(({ action }) => action !== "added")
        .map(load),
    ),
  );
}

/**
 * Returns a line of text for each value that a change alters.
 * @param {Change} change @param {Old | undefined} old @param {Status} status
 */
function differences({ action, page }, old, status) {
  if (!old || action === "retired")
    return [[`Window ${slotTime(page.window, status)}`, ...rulePhrases(page, status)].join(", ")];
  /** @type {Record<string, (page: Page) => string>} */
  const fields = {
    Window: ({ window }) => slotTimeAndCount(window, status),
    "Shortest period": ({ min_period }) => (min_period ? slotTimeAndCount(min_period, status) : "none"),
    "On channel": ({ on_channel }) => String(on_channel ?? "any"),
    Channel: ({ channel }) => String(channel),
    Start: ({ from_at }) => (from_at ? dateTime(from_at) : "none"),
    End: ({ end_slot, end_at }) => (end_slot === null ? "none" : dateTime(end_at)),
    Metadata: ({ metadata }) => (metadata === null ? "none" : JSON.stringify(metadata)),
  };
  const changed = Object.entries(fields).filter(([, text]) => text(old.page) !== text(page));
  const lines = changed.map(([label, text]) => `${label} ${shortened(text(old.page))} → ${shortened(text(page))}`);
  return old.contents.length ? [...lines, `Content ${old.contents.join(" → ")}`] : lines;
}

/**
 * Returns a summary and a table of the changes that a list makes.
 * @param {Applied} applied @param {Map<string, Old>} old @param {Status} status
 */
export function changeList(applied, old, status) {
  const { changes, unchanged, unlisted, channels_before, channels } = applied;
  const counts = groupByAction(applied).map((group, index) => `${number(group.length)} ${ACTIONS[index]}`);
  const moved = changes.filter((change) => change.moved_from).length;
  const rows = shownChanges(applied).map((change) =>
    h(
      "tr",
      { class: "change" },
      h("th", { scope: "row" }, h("bdi", {}, change.name)),
      cell("Change", change.action),
      cell("Values", ...differences(change, old.get(change.name), status).map((line) => h("div", {}, line))),
    ),
  );
  return [
    h(
      "p",
      {},
      `${counts.join(", ")}, ${number(unchanged)} unchanged. Channels: ${number(channels_before)} before, ${number(channels)} after.`,
    ),
    moved > 0 &&
      h("p", {}, `Moved to another channel: ${count(moved, "page")}. Receivers must hear the new channel.`),
    unlisted > 0 && hint(`Not listed, and left on air: ${count(unlisted, "page")}.`),
    rows.length > 0 && table(["Page", "Change", "Values"], rows),
    changes.length > rows.length && hint(`And ${count(changes.length - rows.length, "more change")}.`),
  ];
}

/**
 * Asks for confirmation if the list would retire any page. Resolves to false if the operator cancels.
 * @param {Applied} dryRun
 */
export async function mayRetire(dryRun) {
  const [retired] = groupByAction(dryRun);
  if (!retired.length) return true;
  const names = retired.slice(0, MAX_NAMES_SHOWN).map(({ name }, index) => [index > 0 && ", ", h("bdi", {}, name)]);
  const others = retired.length > MAX_NAMES_SHOWN && ` and ${count(retired.length - MAX_NAMES_SHOWN, "other")}`;
  return ask(
    `Retire ${count(retired.length, "page")}?`,
    "Retire and apply",
    h("p", {}, "This list takes ", names.flat(), others, " off the air."),
    hint("That cannot be undone: a page that is registered again may get other slots."),
  );
}
