// Uploads dropped or chosen files, with a progress bar. The server first checks that they all fit.

import { answer, codeOf, fileUrl, get, json, request, withQuery } from "./api.js";
import { h, patch } from "./dom.js";
import { field } from "./field.js";
import { bytes, count } from "./format.js";
import { attempt, card, hint } from "./widgets.js";

/** @typedef {{path: string, file: File}} Chosen */
/**
 * Terms are a file's upload settings. One that is left out keeps the value that the file has on air.
 * @typedef {{window?: string, loss?: string, gzip?: string, modified?: string | null}} Terms
 * @typedef {{path: string, file: Blob, terms: Terms, headers?: Record<string, string>}} Sending
 * @typedef {ReturnType<typeof uploader>} Uploader
 */

/** The time-out for uploading or downloading one file. */
export const TRANSFER_MS = 24 * 3600_000;
const NEW_FILE_WINDOW = "60s";

/**
 * Returns a stand-in for `fetch` that sends a PUT and reports the bytes sent so far, which `fetch` cannot do.
 * @param {(sent: number) => void} report @returns {import("./api.js").Send}
 */
const putWithProgress = (report) => (url, options) =>
  new Promise((resolve, reject) => {
    const sending = new XMLHttpRequest();
    sending.open("PUT", url);
    new Headers(options.headers).forEach((value, name) => sending.setRequestHeader(name, value));
    sending.upload.onprogress = (event) => report(event.loaded);
    sending.onload = () => resolve(new Response(sending.response, { status: sending.status }));
    sending.onerror = sending.onabort = reject;
    options.signal.onabort = () => sending.abort();
    sending.send(/** @type {Blob} */ (options.body));
  });

/** The files under a dropped file or folder. @param {FileSystemEntry} entry @returns {Promise<Chosen[]>} */
async function filesIn(entry) {
  if (entry.isFile) {
    const file = await new Promise((resolve, reject) =>
      /** @type {FileSystemFileEntry} */ (entry).file(resolve, reject),
    );
    return [{ path: entry.fullPath.slice(1), file }];
  }
  const reader = /** @type {FileSystemDirectoryEntry} */ (entry).createReader();
  const found = [];
  for (;;) {
    /** @type {FileSystemEntry[]} */
    const some = await new Promise((resolve, reject) => reader.readEntries(resolve, reject));
    if (!some.length) return found;
    found.push(...(await Promise.all(some.map(filesIn))).flat());
  }
}

/** @param {DataTransfer} dropped */
async function droppedFiles(dropped) {
  const items = [...dropped.items].map((item) => ({ entry: item.webkitGetAsEntry(), file: item.getAsFile() }));
  const found = items.map(({ entry, file }) => (entry ? filesIn(entry) : file ? [{ path: file.name, file }] : []));
  return (await Promise.all(found)).flat();
}

/** Estimates a file's size in bytes after the server has compressed it. @param {Blob} file */
async function sizeInGzip(file) {
  const reader = file.stream().pipeThrough(new CompressionStream("gzip")).getReader();
  let size = 0;
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) size += chunk.value.length;
  return size;
}

/**
 * Fetches the records of all files on air that share the longest common prefix of `paths`, keyed by path.
 * @param {string[]} paths @param {AbortSignal} signal
 */
async function fetchFilesOnAir(paths, signal) {
  const start = [...paths[0]];
  while (!paths.every((path) => path.startsWith(start.join("")))) start.pop();
  /** @type {Map<string, import("./api.js").FileRecord>} */
  const files = new Map();
  let cursor = null;
  do {
    /** @type {{files: import("./api.js").FileRecord[], next_cursor: string | null}} */
    const part = await get("v1/files", { prefix: start.join(""), cursor, limit: 10_000 }, signal);
    for (const file of part.files) files.set(file.path, file);
    cursor = part.next_cursor;
  } while (cursor !== null);
  return files;
}

/** Returns the upload card, its status line (`outcome`), and `send` to start an upload from elsewhere. */
export function uploader() {
  const window = field(
    "Window",
    h("input", { id: "window", placeholder: NEW_FILE_WINDOW }),
    `The longest wait for each whole file. Left empty, a file on air keeps its window, and a new one gets ${NEW_FILE_WINDOW}.`,
  );
  const loss = field(
    "Loss",
    h("input", { id: "loss", placeholder: "10%" }),
    "The share of packets that may be lost, if any.",
  );
  const prefix = field("Prefix", h("input", { id: "prefix", placeholder: "maps/" }), "Goes before each name.");
  const gzip = h("input", { type: "checkbox" });
  const chooser = h("input", { type: "file", multiple: true, "aria-label": "Choose files" });
  const zone = h("div", { class: "drop" }, hint("Drop files or folders here, or choose them."), chooser);
  const bar = h("progress", { "aria-label": "Upload" });
  const currentFile = hint();
  const cancel = h("button", { type: "button", onclick: () => running?.abort() }, "Cancel upload");
  const progress = h("div", { class: "row", hidden: true }, bar, currentFile, cancel);
  const outcome = h("p", { role: "status", tabindex: -1 });
  /** @type {AbortController | undefined} */
  let running;

  /**
   * Has the server check that the files fit, uploads them in the order that it gives, and returns the success message.
   * @param {Sending[]} chosen @param {AbortSignal} signal
   */
  async function sendAll(chosen, signal) {
    const old = await fetchFilesOnAir(
      chosen.map(({ path }) => path),
      signal,
    );
    const files = [];
    for (const { path, file, terms } of chosen) {
      const window = terms.window ?? String(old.get(path)?.window ?? NEW_FILE_WINDOW);
      const isPacked = (terms.gzip ?? String(old.get(path)?.gzip)) === "true";
      const sent = isPacked ? await sizeInGzip(file) : undefined;
      files.push({ path, size: file.size, sent_size: sent, window, loss: terms.loss });
    }
    /** @type {{order: number[]}} */
    const { order } = await request("v1/plan/files", { method: "POST", body: json({ files }), signal });
    bar.max = files.reduce((sum, { size }) => sum + size, 1);
    let done = 0;
    /** @type {{path: string, error: Error}[]} */
    const refused = [];
    for (const index of order) {
      const { path, file, terms, headers } = chosen[index];
      patch(currentFile, h("bdi", {}, path), `, ${bytes(file.size)}`);
      const transport = putWithProgress((sent) => (bar.value = done + sent));
      const url = withQuery(fileUrl(path), { ...terms, window: files[index].window, keep_risk: true });
      await answer(url, { body: file, headers, signal }, TRANSFER_MS, transport).catch((error) => {
        // A refusal that concerns this file alone keeps no other off the air.
        if (chosen.length === 1 || !["proxy", "too_large"].includes(codeOf(error))) throw error;
        refused.push({ path, error });
      });
      done += file.size;
    }
    if (refused.length) {
      const others = refused.length > 1 ? ` or ${count(refused.length - 1, "other file")}` : "";
      const sent = count(chosen.length - refused.length, "file");
      throw new Error(`put ${sent} on air, but not “${refused[0].path}”${others}: ${refused[0].error.message}`);
    }
    return ["Put ", chosen.length === 1 ? h("bdi", {}, chosen[0].path) : count(chosen.length, "file"), " on air."];
  }

  /**
   * Uploads the files that `gather` resolves to, and shows progress. Does nothing while another upload runs.
   * @param {(signal: AbortSignal) => Promise<Sending[]>} gather
   */
  async function send(gather) {
    if (running) return;
    const { signal } = (running = new AbortController());
    bar.value = 0;
    progress.hidden = false;
    progress.scrollIntoView({ block: "nearest" });
    await attempt(outcome, async () => sendAll(await gather(signal), signal));
    if (signal.aborted) patch(outcome, "The upload was cancelled. Files that were sent whole are on air.");
    progress.hidden = true;
    running = undefined;
  }

  /** Uploads dropped or chosen files with the settings in the form. @param {Chosen[]} chosen */
  async function add(chosen) {
    const [windowText, lossText] = [window, loss].map(({ input }) => input.value.trim() || undefined);
    const terms = { window: windowText, loss: lossText, gzip: gzip.checked ? "true" : undefined };
    const named = chosen.map(({ path, file }) => ({ path: prefix.input.value.trim() + path, file, terms }));
    if (named.length) await send(async () => named);
  }

  chooser.onchange = async () => {
    await add([...(chooser.files ?? [])].map((file) => ({ path: file.name, file })));
    chooser.value = "";
  };
  zone.ondragover = (event) => {
    event.preventDefault();
    zone.classList.add("over");
  };
  zone.ondragleave = () => zone.classList.remove("over");
  zone.ondrop = async (event) => {
    event.preventDefault();
    zone.classList.remove("over");
    if (event.dataTransfer) await add(await droppedFiles(event.dataTransfer));
  };

  return {
    element: card(
      "Put files on air",
      h("div", { class: "thirds" }, window.element, loss.element, prefix.element),
      h("label", { class: "row" }, gzip, "Compress each file that gzip makes smaller"),
      zone,
      progress,
      outcome,
    ),
    outcome,
    send,
  };
}
