// The actions on one file: download it, change its window, replace it and remove it.

import { answer, fileUrl, request } from "./api.js";
import { ask } from "./dialog.js";
import { h, save } from "./dom.js";
import { slotTime } from "./format.js";
import { TRANSFER_MS } from "./upload.js";
import { attempt, hint } from "./widgets.js";

/** @import { FileRecord, Status } from "./api.js" */
/** @import { Uploader } from "./upload.js" */

/**
 * Fetches a file's bytes as a Blob. A plain link would not do, because it cannot send the token.
 * @param {FileRecord} file @param {RequestInit} options
 */
const bytesOf = async (file, options = {}) => (await answer(fileUrl(file.path), options, TRANSFER_MS)).blob();

/** @param {FileRecord} file @param {Uploader} upload */
const download = (file, { outcome }) =>
  attempt(outcome, async () => {
    save(await bytesOf(file), file.path.slice(file.path.lastIndexOf("/") + 1));
    return ["Downloaded ", h("bdi", {}, file.path), "."];
  });

/**
 * Asks for a file's new window, loss and compression. A version never changes, so this downloads the bytes and uploads
 * them as a new version.
 * @param {FileRecord} file @param {Uploader} upload @param {Status} status
 */
async function changeWindow(file, upload, status) {
  const window = h("input", { required: true, placeholder: "90s" });
  const loss = h("input", { value: `${Number((100 * file.loss).toFixed(4))}%`, required: true });
  const gzip = h("input", { type: "checkbox", checked: file.gzip });
  const agreed = await ask(
    "Change this file’s window?",
    "Change window",
    h("p", {}, h("b", {}, h("bdi", {}, file.path)), ` has a window of ${slotTime(file.window, status)}.`),
    h("label", {}, "New window ", window),
    h("label", {}, "Loss to allow for ", loss),
    h("label", { class: "row" }, gzip, "Send it in gzip"),
    hint("It goes out as a new version. Receivers that have the file already keep it."),
  );
  if (!agreed) return;
  const terms = {
    window: window.value.trim(),
    loss: loss.value.trim(),
    gzip: String(gzip.checked),
    modified: file.modified,
  };
  await upload.send(async (signal) => {
    const headers = { "If-Match": `"${file.sha256}"` };
    return [{ path: file.path, file: await bytesOf(file, { headers, signal }), terms, headers }];
  });
}

/**
 * Asks for a local file, and uploads it as a new version with the same window, loss, risk and compression.
 * @param {FileRecord} old @param {Uploader} upload
 */
function replace({ path }, upload) {
  const input = h("input", { type: "file" });
  input.onchange = async () => {
    const file = input.files?.[0];
    if (file) await upload.send(async () => [{ path, file, terms: {} }]);
  };
  input.click();
}

/** @param {FileRecord} file @param {Uploader} upload */
async function remove({ path }, { outcome }) {
  const warning = h(
    "p",
    {},
    h("b", {}, h("bdi", {}, path)),
    " goes off the air, and the server’s copy is deleted. Receivers keep theirs, unless they mirror removals.",
  );
  if (!(await ask("Remove this file?", "Remove", warning))) return;
  await attempt(outcome, async () => {
    await request(fileUrl(path), { method: "DELETE" });
    return ["Removed ", h("bdi", {}, path), "."];
  });
  outcome.focus();
}

/** Returns the buttons for a file's row. @param {FileRecord} file @param {Status} status @param {Uploader} upload */
export function fileActions(file, status, upload) {
  /** @param {string} text @param {string} action @param {typeof changeWindow | typeof replace} run */
  const button = (text, action, run) =>
    h(
      "button",
      { type: "button", "aria-label": `${action} ${file.path}`, onclick: () => run(file, upload, status) },
      text,
    );
  return [
    button("Download", "Download", download),
    button("Window", "Change the window of", changeWindow),
    button("Replace", "Replace", replace),
    button("Remove", "Remove", remove),
  ];
}
