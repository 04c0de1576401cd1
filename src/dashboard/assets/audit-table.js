// The entries of the audit log as a table, for the Activity view and for a page's own history.

import { codeOf, explain, get } from "./api.js";
import { h, patch } from "./dom.js";
import { count, dateTime, midnightMs, number } from "./format.js";
import { here, perRevision, whole } from "./route.js";
import { cell, hint, linkButton, listRows, table } from "./widgets.js";

/**
 * @typedef {{revision: number, at: string, by: string, action: string, added: number, replaced: number,
 *   updated: number, retired: number, names: string[]}} AuditEntry
 * @typedef {{entries: AuditEntry[], next_cursor: string | null}} AuditList
 */

/** The most names that a row shows. */
const SHOWN_NAMES = 5;
const OUTCOMES = /** @type {const} */ (["added", "replaced", "updated", "retired"]);

/**
 * Returns the table of entries, with links to the older ones and back to the newest.
 * @param {(context: import("./route.js").Context) => import("./api.js").Query & {beforeMs?: number}} filterFor Gives
 *   the parameters of `/v1/audit` for those in the address. With `beforeMs`, later entries are left out.
 * @returns {import("./route.js").Part}
 */
export function auditTable(filterFor) {
  const element = h("div", { class: "stack" });
  const load = perRevision(loadEntries);
  const findStart = perRevision(cursorBefore, Infinity);
  return {
    element,
    async refresh(context) {
      const cursor = whole(context.query.cursor);
      const { beforeMs, ...filter } = filterFor(context);
      const start = cursor || (beforeMs && (await findStart(context, beforeMs)));
      const list = await load(context, { ...filter, cursor: start, limit: listRows() });
      if (typeof list === "string") return patch(element, h("p", { class: "bad", role: "alert" }, list));
      const { entries, next_cursor } = list;
      const rows = entries.map((entry) => row(entry, context.status));
      patch(
        element,
        entries.length
          ? table(["When", "Who", "Request", "Changes", "Names"], rows)
          : hint(next_cursor ? "No match so far; choose Older to search on." : "No such change is recorded."),
        (cursor > 0 || next_cursor) &&
          h(
            "div",
            { class: "row end" },
            linkButton("Newest", cursor > 0 && here({ cursor: null })),
            linkButton("Older", next_cursor !== null && here({ cursor: next_cursor })),
          ),
      );
    },
  };
}

/**
 * Fetches one part of the audit log. If the server refuses the filter, resolves to its reason.
 * @param {import("./route.js").Context} context @param {import("./api.js").Query} query
 * @returns {Promise<AuditList | string>}
 */
const loadEntries = ({ signal }, query) =>
  get("v1/audit", query, signal).catch((error) => {
    if (codeOf(error) !== "invalid_parameter") throw error;
    return explain(error);
  });

/**
 * Returns the cursor from which the log lists only entries before a time. The API has no such filter, but its cursor
 * is a revision, so a binary search finds the place in about 20 small requests for a million changes.
 * @param {import("./route.js").Context} context @param {number} timeMs
 */
async function cursorBefore({ status, signal }, timeMs) {
  let [low, high] = [1, status.revision + 1];
  while (low < high) {
    const cursor = Math.ceil((low + high) / 2);
    /** @type {AuditList} */
    const { entries } = await get("v1/audit", { cursor, limit: 1 }, signal);
    if (entries.some((entry) => Date.parse(entry.at) >= timeMs)) high = cursor - 1;
    else low = cursor;
  }
  return low;
}

/**
 * Formats an entry's time, with "Today" or "Yesterday" in place of those dates.
 * @param {string} at @param {import("./api.js").Status} status
 */
function when(at, status) {
  const day = ["Today", "Yesterday"].find((_, daysAgo) => Date.parse(at) >= midnightMs(status, daysAgo));
  return day ? `${day}, ${new Date(at).toLocaleTimeString()}` : dateTime(at);
}

/** @param {AuditEntry} entry @param {import("./api.js").Status} status */
function row(entry, status) {
  const noun = entry.action.includes("_file") ? "file" : "page";
  const changes = OUTCOMES.filter((outcome) => entry[outcome]).map((it) => `${count(entry[it], noun)} ${it}`);
  const names = entry.names.slice(0, SHOWN_NAMES);
  const more = OUTCOMES.reduce((sum, outcome) => sum + entry[outcome], 0) - names.length;
  return h(
    "tr",
    { "data-key": entry.revision, class: "audit" },
    h("th", { scope: "row", title: `Revision ${entry.revision}` }, when(entry.at, status)),
    cell("Who", entry.by),
    cell("Request", entry.action.replace("_", " ")),
    cell("Changes", ...changes.map((text) => h("div", {}, text))),
    h(
      "td",
      { class: "grow" },
      names.flatMap((name) => [h("bdi", {}, name), " "]),
      more > 0 && h("span", { class: "hint" }, `and ${number(more)} more`),
    ),
  );
}
