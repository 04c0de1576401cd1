// The address. Everything that a link should carry is after the `#`.

import { withQuery } from "./api.js";

/**
 * What a view is given on each refresh. `signal` aborts when a newer refresh starts.
 * @typedef {{status: import("./api.js").Status, query: Record<string, string | undefined>, signal: AbortSignal}} Context
 * @typedef {{element: HTMLElement, refresh: (context: Context) => Promise<void>}} Part
 * @typedef {Part & {title: string, everyMs?: number}} View
 */

export function route() {
  const [path, ...rest] = location.hash.slice(1).split("?");
  /** @type {Context["query"]} */
  const query = Object.fromEntries(new URLSearchParams(rest.join("?")));
  return { path: path || "/", query };
}

/** A link to this view with some parameters changed. @param {import("./api.js").Query} changes */
export const here = (changes) => withQuery(`#${route().path}`, { ...route().query, ...changes });

/** A parameter as a whole number, or 0. @param {string | undefined} text */
export const whole = (text) => (/^\d{1,15}$/.test(text ?? "") ? Number(text) : 0);

/** Refreshes the view without waiting for its turn. */
export const refreshNow = () => void dispatchEvent(new Event("refresh"));

/**
 * Remembers the last answer, and loads another only when the revision or the arguments differ.
 * @template T
 * @template {unknown[]} A
 * @param {(context: Context, ...args: A) => Promise<T>} load
 * @returns {(context: Context, ...args: A) => Promise<T>}
 */
export function perRevision(load) {
  /** @type {{key: string, value: T} | undefined} */
  let last;
  return async (context, ...args) => {
    const key = JSON.stringify([context.status.epoch, context.status.revision, args]);
    if (last?.key !== key) last = { key, value: await load(context, ...args) };
    return last.value;
  };
}
