// The entries of the audit log as a table, for the Activity view and for a page's own history.

import { codeOf, explain, get } from "./api.js";
import { h, patch } from "./dom.js";
import { count, dateTime, number } from "./format.js";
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
 * @param {(query: import("./route.js").Context["query"]) => import("./api.js").Query} filterFor Gives the parameters of
 *   `/v1/audit` for those in the address.
 * @returns {import("./route.js").Part}
 */
export function auditTable(filterFor) {
  const element = h("div", { class: "stack" });
  const load = perRevision(loadEntries);
  return {
    element,
    async refresh(context) {
      const cursor = whole(context.query.cursor);
      const list = await load(context, { ...filterFor(context.query), cursor, limit: listRows() });
      if (typeof list === "string") return patch(element, h("p", { class: "bad", role: "alert" }, list));
      const { entries, next_cursor } = list;
      patch(
        element,
        entries.length
          ? table(["When", "Who", "Request", "Changes", "Names"], entries.map(row))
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

/** @param {AuditEntry} entry */
function row(entry) {
  const noun = entry.action.endsWith("_file") ? "file" : "page";
  const changes = OUTCOMES.filter((outcome) => entry[outcome]).map((it) => `${count(entry[it], noun)} ${it}`);
  const names = entry.names.slice(0, SHOWN_NAMES);
  const more = OUTCOMES.reduce((sum, outcome) => sum + entry[outcome], 0) - names.length;
  return h(
    "tr",
    { "data-key": entry.revision, class: "audit" },
    h("th", { scope: "row", title: `Revision ${entry.revision}` }, dateTime(entry.at)),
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
