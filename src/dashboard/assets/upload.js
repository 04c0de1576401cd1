// Sending files: from a drop or a chooser, checked together first, with progress.

import { answer, fileUrl, json, request, withQuery } from "./api.js";
import { h, patch } from "./dom.js";
import { field } from "./field.js";
import { bytes, count } from "./format.js";
import { attempt, card, hint } from "./widgets.js";

/** @typedef {{path: string, file: File}} Chosen */
/** @typedef {{window: string, loss?: string, gzip?: string}} Terms */

const TRANSFER_MS = 24 * 3600_000;

/** `fetch` cannot tell how much it has sent. @param {(sent: number) => void} report @returns {import("./api.js").Send} */
const reporting = (report) => (url, options) =>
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

/** About the size that the server will compress it to. @param {File} file */
async function sizeInGzip(file) {
  const reader = file.stream().pipeThrough(new CompressionStream("gzip")).getReader();
  let size = 0;
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) size += chunk.value.length;
  return size;
}

export function uploader() {
  const window = field("Window", h("input", { id: "window", value: "60s" }), "The longest wait for each whole file.");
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
  const doing = hint();
  const cancel = h("button", { type: "button", onclick: () => running?.abort() }, "Cancel upload");
  const progress = h("div", { class: "row", hidden: true }, bar, doing, cancel);
  const outcome = h("p", { role: "status", tabindex: -1 });
  /** @type {AbortController | undefined} */
  let running;

  /** @param {Chosen[]} chosen @param {Terms} terms @param {AbortSignal} signal */
  async function sendAll(chosen, terms, signal) {
    const files = [];
    for (const { path, file } of chosen) {
      const sent = terms.gzip === "true" ? await sizeInGzip(file) : undefined;
      files.push({ path, size: file.size, sent_size: sent, window: terms.window, loss: terms.loss });
    }
    /** @type {{order: number[]}} */
    const { order } = await request("v1/plan/files", { method: "POST", body: json({ files }), signal });
    bar.max = files.reduce((sum, { size }) => sum + size, 1);
    let done = 0;
    for (const { path, file } of order.map((index) => chosen[index])) {
      patch(doing, h("bdi", {}, path), `, ${bytes(file.size)}`);
      const send = reporting((sent) => (bar.value = done + sent));
      await answer(withQuery(fileUrl(path), terms), { body: file, signal }, TRANSFER_MS, send);
      done += file.size;
    }
    return ["Put ", chosen.length === 1 ? h("bdi", {}, chosen[0].path) : count(chosen.length, "file"), " on air."];
  }

  /** @param {Chosen[]} chosen @param {Terms} terms */
  async function upload(chosen, terms) {
    if (running || !chosen.length) return;
    const { signal } = (running = new AbortController());
    bar.value = 0;
    progress.hidden = false;
    progress.scrollIntoView({ block: "nearest" });
    await attempt(outcome, () => sendAll(chosen, terms, signal));
    if (signal.aborted) patch(outcome, "The upload was cancelled. Files that were sent whole are on air.");
    progress.hidden = true;
    running = undefined;
  }

  /** @param {Chosen[]} chosen */
  const add = (chosen) =>
    upload(
      chosen.map(({ path, file }) => ({ path: prefix.input.value.trim() + path, file })),
      { window: window.input.value.trim(), loss: loss.input.value.trim() || undefined, gzip: String(gzip.checked) },
    );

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
    /** Asks for a file to take the place of this one, with its window and loss. @param {import("./api.js").FileRecord} old */
    replace(old) {
      const input = h("input", { type: "file" });
      input.onchange = () =>
        upload(
          [...(input.files ?? [])].map((file) => ({ path: old.path, file })),
          { window: String(old.window), gzip: String(old.gzip) },
        );
      input.click();
    },
  };
}
