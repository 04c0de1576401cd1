// The public API: its shapes, and the one function that calls it.

import { askToken, storedToken } from "./token.js";

/**
 * @typedef {{policy: string, revision: number, pages: number, channels: number, load: number, used: number,
 *   min_channels: number, channel_bound: number | null, max_channels: number | null, last_channel: number,
 *   slot_duration_us: number, epoch: string, now_us: number, current_slot: number, final_through: number,
 *   lead_slots: number, clock_offset_s: number, not_ready: string | null, version: string}} Status
 * @typedef {{id: number, name: string}} PageRef
 * @typedef {PageRef & {window: number, channel: number, period: number, offset: number, first_slot: number}} Page
 * @typedef {{pages: Page[], next_cursor: string | null, slot_duration_us?: number}} PageList
 * @typedef {{id: number, pages: number, utilization: number, load: number, cycle_length: number | null}} Channel
 * @typedef {{id: number, last_polled_at: string | null, last_streamed_at: string | null}} Activity
 * @typedef {{slot: number, page: PageRef | null}} Slot
 * @typedef {Record<string, string | number | boolean | null | undefined>} Query
 */

/** A refusal by the server, or with the code `unreachable`, the lack of an answer. */
export class Problem extends Error {
  /** @param {string} code @param {string} detail */
  constructor(code, detail) {
    super(detail);
    this.code = code;
  }
}

/** @param {unknown} error */
export const codeOf = (error) => (error instanceof Problem ? error.code : "");

/** An error as a sentence. @param {unknown} error */
export function explain(error) {
  const text = error instanceof Error ? error.message : String(error);
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;
}

/** Leaves out the values that are empty, zero or false. @param {string} path @param {Query} query */
export function withQuery(path, query) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

/** @param {string} path @param {Query} query @param {AbortSignal} [signal] */
export const get = (path, query = {}, signal) => request(withQuery(path, query), { signal }, 30_000);

/** @param {unknown} value */
export const json = (value) => new Blob([JSON.stringify(value)], { type: "application/json" });

/**
 * Asks for a token when the server wants one, and then tries again.
 * @param {string} url @param {RequestInit} options @param {number} timeoutMs
 * @returns {Promise<any>}
 */
export async function request(url, options, timeoutMs = 600_000) {
  for (;;) {
    const token = storedToken();
    const signal = AbortSignal.any([AbortSignal.timeout(timeoutMs), ...(options.signal ? [options.signal] : [])]);
    const headers = new Headers(token ? { Authorization: `Bearer ${token}` } : {});
    const response = await fetch(url, { ...options, headers, signal, cache: "no-store" }).catch(() => null);
    const body = await response?.json().catch(() => null);
    options.signal?.throwIfAborted();
    if (response?.ok && body) return body;
    // An answer with no code is a proxy's, speaking for a server that it cannot reach.
    if (!body?.code) throw new Problem("unreachable", "the server cannot be reached");
    if (body.code !== "unauthorized" && body.code !== "read_only") throw new Problem(body.code, body.detail);
    const need =
      body.code === "read_only"
        ? "This token only reads, and changes need a write token"
        : token
          ? "The server did not accept the token"
          : "The server needs a token for this";
    if (!(await askToken(`${need}.`))) throw new Problem(body.code, need);
  }
}
