// Routing by URL fragment. All the state that a link should carry comes after the `#`.

import { withQuery } from "./api.js";

/**
 * A Context is given to a view on each refresh; its `signal` aborts when a newer refresh starts. A Part is an element
 * that can refresh itself. A View is a Part that fills the page, and is refreshed every `everyMs` (1000 by default).
 * @typedef {{status: import("./api.js").Status, query: Record<string, string | undefined>, signal: AbortSignal}} Context
 * @typedef {{element: HTMLElement, refresh: (context: Context) => Promise<void>}} Part
 * @typedef {Part & {title: string, everyMs?: number}} View
 */

/** Returns the path and the query parameters in the current URL fragment. */
export function route() {
  const [path, ...rest] = location.hash.slice(1).split("?");
  /** @type {Context["query"]} */
  const query = Object.fromEntries(new URLSearchParams(rest.join("?")));
  return { path: path || "/", query };
}

/** Returns a link to the current view with some parameters changed. @param {import("./api.js").Query} changes */
export const here = (changes) => withQuery(`#${route().path}`, { ...route().query, ...changes });

/** Parses a parameter as a whole number. Returns 0 if it is missing or not one. @param {string | undefined} text */
export const whole = (text) => (/^\d{1,15}$/.test(text ?? "") ? Number(text) : 0);

/** Refreshes the current view at once, without waiting for the timer. */
export const refreshNow = () => void dispatchEvent(new Event("refresh"));

/**
 * Wraps `load` in a cache of its last result, which is reloaded only when the database's epoch, its revision or the
 * arguments change.
 * @template T
 * @template {unknown[]} A
 * @param {(context: Context, ...args: A) => Promise<T>} load
 * @param {number} minAgeMs A new revision alone does not reload a result that is younger than this.
 * @returns {(context: Context, ...args: A) => Promise<T>}
 */
export function perRevision(load, minAgeMs = 0) {
  /** @type {{key: string, revision: number, value: T, at: number} | undefined} */
  let last;
  return async (context, ...args) => {
    const { epoch, revision } = context.status;
    const key = JSON.stringify([epoch, args]);
    if (last?.key !== key || (last.revision !== revision && performance.now() - last.at >= minAgeMs)) {
      last = { key, revision, value: await load(context, ...args), at: performance.now() };
    }
    return last.value;
  };
}
