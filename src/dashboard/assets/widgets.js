// The pieces that several views are made of.

import { explain, withQuery } from "./api.js";
import { h, patch } from "./dom.js";
import { count, number, pagesAndFiles, slotTime } from "./format.js";
import { here, refreshNow, whole } from "./route.js";

/** @typedef {import("./dom.js").Child} Child @typedef {import("./api.js").PageRef} PageRef */

/** The most pages that a colour key lists. A longer key is no help in finding a page. */
const MAX_KEY_PAGES = 24;

/** @param {string} title @param {(Child | Child[])[]} content */
export const card = (title, ...content) =>
  h("section", { class: "card", "aria-label": title }, h("h2", {}, title), ...content);

/**
 * Returns a card with a note or links beside its title.
 * @param {string} title @param {Child} aside @param {(Child | Child[])[]} content
 */
export const cardWithAside = (title, aside, ...content) =>
  h(
    "section",
    { class: "card", "aria-label": title },
    h("div", { class: "row between" }, h("h2", {}, title), aside),
    ...content,
  );

/** Returns a paragraph of secondary text. @param {(Child | Child[])[]} content */
export const hint = (...content) => h("p", { class: "hint" }, ...content);

/**
 * Returns a small card with one large figure and a note.
 * @param {string} title @param {string} value @param {(Child | Child[])[]} note
 */
export const tile = (title, value, ...note) => card(title, h("p", { class: "figure" }, value), hint(...note));

/**
 * Returns a tile that counts pages, files, or both.
 * @param {number} pages @param {number} files @param {string} where A suffix for the title. @param {Child} note
 */
export function countTile(pages, files, where, note) {
  if (pages && files) return tile(`Pages${where}`, number(pages), `And ${count(files, "file")}. `, note);
  return tile(`${files ? "Files" : "Pages"}${where}`, number(files || pages), note);
}

/** @param {(string | HTMLElement)[]} headings @param {HTMLElement[]} rows */
export const table = (headings, rows) =>
  h(
    "table",
    {},
    h(
      "thead",
      {},
      h(
        "tr",
        {},
        headings.map((text) => (typeof text === "string" ? h("th", { scope: "col" }, text) : text)),
      ),
    ),
    h("tbody", {}, rows),
  );

/**
 * A cell that carries its heading, for screens too narrow for columns.
 * @param {string} label
 * @param {Child[]} content
 */
export const cell = (label, ...content) => h("td", { "data-label": label }, content);

/**
 * Returns a cell's content that shows a number of slots as a duration and as a count.
 * @param {number} slots @param {import("./api.js").Status} status
 */
export const slotsAndTime = (slots, status) => [slotTime(slots, status), h("small", {}, count(slots, "slot"))];

export const isPhone = () => matchMedia("(max-width: 640px)").matches;

/** How many rows a list shows at once. */
export const listRows = () => (isPhone() ? 15 : 50);

/**
 * Runs `change`, shows its success message or its error in `outcome`, and refreshes the view.
 * @param {HTMLElement} outcome @param {() => Promise<Child[]>} change Gives the words for a success.
 */
export async function attempt(outcome, change) {
  patch(outcome);
  try {
    patch(outcome, h("span", { class: "good" }, await change()));
  } catch (error) {
    patch(outcome, h("span", { class: "bad" }, explain(error)));
  }
  outcome.scrollIntoView({ block: "nearest" });
  refreshNow();
}

/**
 * Runs `submit` when the form is submitted, and ignores further submissions until it finishes.
 * @param {HTMLFormElement} form @param {() => Promise<void>} submit
 */
export function onSubmit(form, submit) {
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    form.ariaBusy = "true";
    await submit().finally(() => (form.ariaBusy = null));
  };
}

/**
 * Returns the id to display: a strand's file id, so that a file appears as one thing, or else the page's id. The two
 * kinds never collide.
 * @param {PageRef} page
 */
export const shownId = (page) => page.file ?? page.id;

/**
 * Returns the style that gives a page or a file its fixed colour. Steps of the golden angle give near ids distant hues.
 * @param {PageRef} page
 */
export const hue = (page) => ({ "--hue": ((shownId(page) * 137.508) % 360).toFixed(0) });

/** @param {PageRef} page */
export const pageLabel = (page) => [
  h("span", { class: "chip", style: hue(page) }, String(shownId(page))),
  h("bdi", {}, page.name),
];

/** @param {PageRef} page */
export function pageLink(page) {
  const href = page.file ? withQuery("#/files", { prefix: page.name }) : `#/pages/${page.id}`;
  return h("a", { class: "page", "data-key": shownId(page), href }, pageLabel(page));
}

/** @param {number} id */
export const channelLink = (id) => h("a", { href: `#/channels/${id}` }, `Channel\u00a0${id}`);

/** One slot, in its page's colour. @param {import("./api.js").Slot} slot @param {boolean} named */
export const slotBox = ({ slot, page }, named) =>
  h(
    "span",
    {
      class: page ? "slot taken" : "slot",
      "data-key": slot,
      style: page ? hue(page) : {},
      title: `Slot ${slot}: ${page?.name ?? "idle"}`,
    },
    page && (named ? page.name : String(shownId(page))),
  );

/** Returns the number of digits in the longest id shown for these slots. @param {import("./api.js").Slot[]} slots */
export const idDigits = (slots) => String(Math.max(0, ...slots.map(({ page }) => (page ? shownId(page) : 0)))).length;

/**
 * Returns the colour key for the pages and files in these slots, or only their count if there are too many.
 * @param {import("./api.js").Slot[]} slots
 */
export function pageKey(slots) {
  const pages = [...new Map(slots.flatMap(({ page }) => (page ? [[shownId(page), page]] : []))).values()];
  const files = pages.filter((page) => page.file).length;
  if (pages.length > MAX_KEY_PAGES)
    return hint(`These slots carry ${pagesAndFiles(pages.length - files, files)}. Point at one for its name.`);
  return h("div", { class: "page-key" }, pages.sort((a, b) => shownId(a) - shownId(b)).map(pageLink));
}

/** Returns the style that sets an element's width to a share, from 0 to 1, of its parent's. @param {number} share */
export const width = (share) => ({ width: `${(100 * Math.max(share, 0) || 0).toFixed(2)}%` });

/**
 * Returns a bar that divides the slots into asked for, added by rounding, and idle.
 * @param {number} asked @param {number} used Both are shares from 0 to 1.
 */
export const usageBar = (asked, used) =>
  h(
    "div",
    { class: "usage idle", "aria-hidden": "true" },
    h("span", { class: "asked", style: width(asked) }),
    h("span", { class: "lost", style: width(used - asked) }),
  );

/** @param {[look: string, text: string][]} entries */
export const legend = (entries) =>
  h(
    "ul",
    { class: "legend" },
    entries.map(([look, text]) => h("li", {}, h("i", { class: look }), text)),
  );

/**
 * Returns a link that looks like a button. It is disabled if `href` is false.
 * @param {string} text @param {string | false} href
 */
export const linkButton = (text, href) => h("a", { class: "button", href, "aria-disabled": !href && "true" }, text);

/**
 * Returns a summary with Previous and Next links. A link given as false is disabled.
 * @param {string} summary @param {string | false} previous @param {string | false} next
 */
export function pager(summary, previous, next) {
  return h(
    "div",
    { class: "row pager" },
    hint(summary),
    (previous || next) && [linkButton("Previous", previous), linkButton("Next", next)],
  );
}

/**
 * Returns the first and last of the group of `size` channels that holds the URL's `channel`, and links to the other
 * groups.
 * @param {import("./route.js").Context} context
 * @param {number} size
 */
export function channelRange({ status, query }, size) {
  const wanted = Math.max(1, Math.min(whole(query.channel), status.last_channel));
  const first = wanted - ((wanted - 1) % size);
  const last = Math.min(first + size - 1, status.last_channel);
  const links = pager(
    `Channels ${number(first)} to ${number(last)} of ${number(status.last_channel)}`,
    first > 1 && here({ channel: first - size }),
    last < status.last_channel && here({ channel: last + 1 }),
  );
  return { first, last, links: status.last_channel > size && links };
}
