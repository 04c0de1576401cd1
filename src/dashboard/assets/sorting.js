// Sorting a long table by a column. The choice is in the address, as `sort=window` or `sort=-window`.

import { h } from "./dom.js";
import { number } from "./format.js";
import { here, route, whole } from "./route.js";
import { listRows, pager } from "./widgets.js";

const collator = new Intl.Collator(undefined, { numeric: true });

/**
 * Returns the functions that read which column the URL sorts by, and draw the headings that change it.
 * @param {string} parameter Tells the tables of one view apart.
 * @param {string[]} sortable The headings of the columns that sort.
 * @param {string} position The parameter that holds the position in the list, which a new order clears.
 */
export function sortChoice(parameter, sortable, position) {
  /** @param {string} heading */
  const keyOf = (heading) => heading.toLowerCase().split(" ")[0];
  /** Returns the column to sort by and its direction (1 or -1), or null if the table is not sorted. */
  function chosen() {
    const text = route().query[parameter] ?? "";
    const heading = sortable.find((heading) => keyOf(heading) === text.replace(/^-/, ""));
    return heading ? { heading, sign: text.startsWith("-") ? -1 : 1 } : null;
  }
  return {
    chosen,
    /**
     * Returns a column's heading. A sortable one is a link that cycles through ascending, descending and unsorted.
     * @param {string} text
     */
    heading(text) {
      if (!sortable.includes(text)) return text;
      const sign = chosen()?.heading === text ? chosen()?.sign : 0;
      const next = sign === -1 ? null : `${sign ? "-" : ""}${keyOf(text)}`;
      const link = h("a", { href: here({ [parameter]: next, [position]: null }) }, text);
      return h("th", { scope: "col", "aria-sort": Boolean(sign) && (sign === 1 ? "ascending" : "descending") }, link);
    },
  };
}

/**
 * Returns the functions that sort and page a table in the browser, for lists that the server gives in one order only.
 * @template R
 * @param {string} parameter Tells the tables of one view apart.
 * @param {Record<string, (row: R) => number | string>} columns What each heading sorts by.
 */
export function sorting(parameter, columns) {
  const from = `${parameter}_from`;
  const { chosen, heading } = sortChoice(parameter, Object.keys(columns), from);

  /** @param {R[]} rows */
  function sorted(rows) {
    const order = chosen();
    if (!order) return rows;
    const value = columns[order.heading];
    /** @param {number | string} a @param {number | string} b */
    const compare = (a, b) => (typeof a === "string" ? collator.compare(a, String(b)) : a - Number(b) || 0);
    return [...rows].sort((a, b) => order.sign * compare(value(a), value(b)));
  }

  return {
    isOn: () => chosen() !== null,
    heading,
    /** Sorts the rows, and returns the ones to show with the links to the others. @param {R[]} all */
    part(all) {
      const size = listRows();
      const start = whole(route().query[from]) < all.length ? whole(route().query[from]) : 0;
      const rows = sorted(all).slice(start, start + size);
      const links = pager(
        rows.length ? `Showing ${number(start + 1)} to ${number(start + rows.length)} of ${number(all.length)}` : "",
        start > 0 && here({ [from]: Math.max(0, start - size) }),
        start + size < all.length && here({ [from]: start + size }),
      );
      return { rows, links };
    },
  };
}
