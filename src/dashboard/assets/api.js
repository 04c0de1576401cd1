// The client for the server's HTTP API: the types of its answers, its errors, and the functions that call it.

import { askToken, storedToken } from "./token.js";

/**
 * @typedef {{policy: string, revision: number, pages: number, channels: number, load: number, used: number,
 *   min_channels: number, channel_bound: number | null, max_channels: number | null, last_channel: number,
 *   slot_duration_us: number, epoch: string, now_us: number, current_slot: number, final_through: number,
 *   lead_slots: number, clock_offset_s: number, not_ready: string | null, version: string, files: number,
 *   rate_bps: number, max_page_size: number, shortest_window: number | null, air: Air}} Status
 * @typedef {{state: "on_air" | "late" | "skipping" | "nobody_sending" | "nothing_to_send", detail: string,
 *   channels_sent: number, channels_unnamed: number, has_been_heard: boolean}} Air
 * @typedef {{id: number, name: string, file?: number}} PageRef A strand has the id of its file.
 * @typedef {PageRef & {window: number, channel: number, period: number, offset: number, first_slot: number,
 *   first_at: string | null, from_at?: string, end_slot: number | null, end_at: string | null, metadata: unknown,
 *   content_version: number, replaces: number | null, replaced_by: number | null, min_period: number | null,
 *   on_channel: number | null}} Page
 * @typedef {{pages: Page[], next_cursor: string | null, slot_duration_us?: number, contents?: PageContent[]}} PageList
 * @typedef {{id: number, media_type: string, content_base64: string}} PageContent
 * @typedef {{id: number, pages: number, strands: number, files: number, utilization: number, load: number,
 *   cycle_length: number | null}} Channel
 * @typedef {{id: number, last_polled_at: string | null, last_streamed_at: string | null}} Activity
 * @typedef {{slot: number, page: PageRef | null, file?: {id: number}}} Slot
 * @typedef {{path: string, size: number, version: number, window: number, loss: number, share: number,
 *   first_slot: number, complete_slot: number, gzip: boolean, sent_size: number, sha256: string,
 *   modified: string | null}} FileRecord
 * @typedef {(url: string, options: RequestInit & {signal: AbortSignal}) => Promise<Response>} Send
 * @typedef {Record<string, string | number | boolean | null | undefined>} Query
 */

/**
 * A failed request, with the server's error code. The code is `proxy` if a proxy refused the request, and `unreachable`
 * if the server gave no answer.
 */
export class Problem extends Error {
  /** @param {string} code @param {string} detail */
  constructor(code, detail) {
    super(detail);
    this.code = code;
  }
}

/** Returns the code of a Problem, or "" for any other error. @param {unknown} error */
export const codeOf = (error) => (error instanceof Problem ? error.code : "");

/** Returns an error's message as a sentence, with a capital and a full stop. @param {unknown} error */
export function explain(error) {
  const text = error instanceof Error ? error.message : String(error);
  // The name of a field, such as min_period, keeps its case.
  return /^[a-z]+_/.test(text) ? `${text}.` : `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;
}

/**
 * Appends a query string to `path`, leaving out the values that are empty, zero or false.
 * @param {string} path @param {Query} query
 */
export function withQuery(path, query) {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return pairs.length ? `${path}?${new URLSearchParams(pairs)}` : path;
}

/**
 * Sends a GET request with a 30 s time-out, and resolves to the parsed JSON.
 * @param {string} path @param {Query} query @param {AbortSignal} [signal]
 */
export const get = (path, query = {}, signal) => request(withQuery(path, query), { signal }, 30_000);

/**
 * Fetches a range of a channel's slots, and sets `page.file` on each strand. The server does not count this as a
 * transmitter's poll.
 * @param {number} channel @param {Query} query @param {AbortSignal} signal
 */
export async function getSlots(channel, query, signal) {
  /** @type {{slots: Slot[]}} */
  const { slots } = await get(`v1/channels/${channel}/slots`, { ...query, peek: true }, signal);
  for (const { page, file } of slots) if (page) page.file = file?.id;
  return { channel, slots };
}

/** Encodes a value as a JSON request body. @param {unknown} value */
export const json = (value) => new Blob([JSON.stringify(value)], { type: "application/json" });

/** Returns the API's URL for a file, with all but the slashes of its path percent-encoded. @param {string} path */
export const fileUrl = (path) => `v1/files/${path.split("/").map(encodeURIComponent).join("/")}`;

/**
 * Sends a request and resolves to the parsed JSON. Throws a Problem on any failure.
 * @param {string} url @param {RequestInit} options @param {number} timeoutMs @returns {Promise<any>}
 */
export async function request(url, options, timeoutMs = 600_000) {
  const response = await answer(url, options, timeoutMs);
  const text = await response.text().catch(() => null);
  options.signal?.throwIfAborted();
  if (text === null) throw unreachable();
  const body = parseJson(text);
  if (!body) throw proxyProblem(response, text);
  return body;
}

/** @param {string} text @returns {any} Null if the text is not JSON. */
function parseJson(text) {
  try {
    return JSON.parse(text);
  } catch {
    return null;
  }
}

/**
 * Describes an answer that a proxy gave in the server's place.
 * @param {Response} response @param {string} text
 */
function proxyProblem({ ok, status, statusText }, text) {
  const words = text.trimStart().startsWith("<") ? (/<title>([^<]*)/i.exec(text)?.[1] ?? "") : text;
  const reason = words.trim().replace(`${status} `, "").slice(0, 200) || statusText;
  const cause = `a proxy answered with HTTP ${status}${reason && ` (${reason})`}`;
  if ([502, 503, 504].includes(status)) {
    return new Problem("unreachable", `${cause}; check that the server behind it is running`);
  }
  let cure = "check the proxy’s settings and its log";
  if (status === 413) cure = "raise its limit on the size of a request, which in nginx is client_max_body_size";
  if (ok || status === 401) cure = "if it wants you to sign in, reload this page";
  return new Problem("proxy", `${cause}; ${cure}`);
}

const unreachable = () => new Problem("unreachable", "the server cannot be reached");

/**
 * Sends a request with the stored token, and resolves to the successful Response. If the server wants another token,
 * prompts for one and retries. Throws a Problem on any other failure.
 * @param {string} url @param {RequestInit} options @param {number} timeoutMs @param {Send} send
 */
export async function answer(url, options, timeoutMs, send = fetch) {
  for (;;) {
    const token = storedToken();
    const signal = AbortSignal.any([AbortSignal.timeout(timeoutMs), ...(options.signal ? [options.signal] : [])]);
    const headers = new Headers(options.headers);
    if (token) headers.set("Authorization", `Bearer ${token}`);
    const response = await send(url, { ...options, headers, signal, cache: "no-store" }).catch(() => null);
    if (response?.ok) return response;
    const text = (await response?.text().catch(() => "")) ?? "";
    options.signal?.throwIfAborted();
    if (!response) throw unreachable();
    const body = parseJson(text);
    // Each of the server's own errors has a code and a detail.
    if (!body?.code || !body.detail) throw proxyProblem(response, text);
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
