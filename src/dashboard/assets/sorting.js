// Sorting a long table by a column. The choice is in the address, as `sort=window` or `sort=-window`.

import { h } from "./dom.js";
import { number } from "./format.js";
import { here, route, whole } from "./route.js";
import { listRows, pager } from "./widgets.js";

/** The most rows that are fetched for sorting. The server lists rows in one order only, so the browser sorts them. */
export const SORTED_ROWS = 10_000;

const collator = new Intl.Collator(undefined, { numeric: true });

/**
 * Returns the functions that sort and page one table by the column that the URL names.
 * @template R
 * @param {string} parameter Tells the tables of one view apart.
 * @param {Record<string, (row: R) => number | string>} columns What each heading sorts by.
 */
export function sorting(parameter, columns) {
  /** @param {string} heading */
  const keyOf = (heading) => heading.toLowerCase().split(" ")[0];
  /** Returns the column to sort by and its direction (1 or -1), or null if the table is not sorted. */
  function chosen() {
    const text = route().query[parameter] ?? "";
    const heading = Object.keys(columns).find((heading) => keyOf(heading) === text.replace(/^-/, ""));
    return heading ? { heading, sign: text.startsWith("-") ? -1 : 1 } : null;
  }

  /** @param {R[]} rows */
  function sorted(rows) {
    const order = chosen();
    if (!order) return rows;
    const value = columns[order.heading];
    /** @param {number | string} a @param {number | string} b */
    const compare = (a, b) => (typeof a === "string" ? collator.compare(a, String(b)) : a - Number(b) || 0);
    return [...rows].sort((a, b) => order.sign * compare(value(a), value(b)));
  }

  const from = `${parameter}_from`;
  return {
    isOn: () => chosen() !== null,
    sorted,
    /**
     * Returns a column's heading. A sortable one is a link that cycles through ascending, descending and unsorted.
     * @param {string} text
     */
    heading(text) {
      if (!Object.hasOwn(columns, text)) return text;
      const sign = chosen()?.heading === text ? chosen()?.sign : 0;
      const next = sign === -1 ? null : `${sign ? "-" : ""}${keyOf(text)}`;
      const link = h("a", { href: here({ [parameter]: next, [from]: null }) }, text);
      return h("th", { scope: "col", "aria-sort": Boolean(sign) && (sign === 1 ? "ascending" : "descending") }, link);
    },
    /**
     * Sorts the rows, and returns the ones to show with the links to the others.
     * @param {R[]} all @param {boolean} areMore The server has more.
     */
    part(all, areMore) {
      const size = listRows();
      const start = whole(route().query[from]) < all.length ? whole(route().query[from]) : 0;
      const rows = sorted(all).slice(start, start + size);
      const scope = areMore ? ". Only that many are sorted; search to narrow the list" : "";
      const links = pager(
        rows.length
          ? `Showing ${number(start + 1)} to ${number(start + rows.length)} of ${number(all.length)}${scope}`
          : "",
        start > 0 && here({ [from]: Math.max(0, start - size) }),
        start + size < all.length && here({ [from]: start + size }),
      );
      return { rows, links };
    },
  };
}
