// A channel's lace tree, from left to right. Only the branches that are unfolded are fetched and drawn.

import { get } from "./api.js";
import { h, patch } from "./dom.js";
import { number } from "./format.js";
import { perRevision, refreshNow } from "./route.js";
import { card, hint, pageLink } from "./widgets.js";

/**
 * @typedef {{kind: "split" | "page" | "open", period: number, offset: number, count: number, arity: number | null,
 *   page: import("./api.js").PageRef | null, file?: number, children: TreeNode[] | null, next_from: number | null}} TreeNode
 */

/** Splits unfold by themselves until this many nodes show. */
const UNFOLDED_NODES = 32;

/** @param {TreeNode} node */
const keyOf = (node) => `${node.period}:${node.offset}`;

/** @param {number} channel @returns {import("./route.js").Part} */
export function laceTree(channel) {
  const drawing = h("ul", { class: "tree", tabindex: 0, "aria-label": "Nodes" });
  /** @type {Map<string, boolean>} Whether each split seen so far is unfolded. Only a click changes an entry. */
  const unfolded = new Map();
  /** @type {Map<string, number>} Where the listed children of a wide split start. */
  const starts = new Map();
  let clicks = 0;

  /** Returns a click handler that runs `change` and redraws the tree. @param {() => void} change */
  const click = (change) => () => {
    change();
    clicks += 1;
    refreshNow();
  };

  /**
   * Fetches and draws the unfolded nodes. It goes level by level, so it never asks for a node that a retirement has
   * removed.
   */
  const load = perRevision(
    /** @param {import("./route.js").Context} context @param {number} _clicks */ async ({ signal }, _clicks) => {
      /** @param {import("./api.js").Query} query @returns {Promise<TreeNode>} */
      const part = async (query) => (await get(`v1/channels/${channel}/tree`, { ...query, depth: 6 }, signal)).root;
      const root = await part({});
      const nodes = [root];
      for (const node of nodes) {
        if (node.arity === null) continue;
        const key = keyOf(node);
        const fits = nodes.length + (node.children?.length ?? node.arity) <= UNFOLDED_NODES;
        if (!unfolded.has(key)) unfolded.set(key, node === root || fits);
        if (!unfolded.get(key)) continue;
        const from = starts.get(key);
        if (from || !node.children) Object.assign(node, await part({ period: node.period, offset: node.offset, from }));
        nodes.push(...(node.children ?? []));
      }
      patch(drawing, branch(root));
    },
  );

  /** @param {TreeNode} node @returns {HTMLElement} */
  function branch(node) {
    const key = keyOf(node);
    const slots = h("small", {}, `${number(node.offset)} mod ${number(node.period)}`);
    if (node.kind !== "split") {
      const leaf = node.page
        ? pageLink({ ...node.page, file: node.file })
        : node.count > 1
          ? `${number(node.count)} open leaves, from`
          : "Open leaf";
      return h("li", { "data-key": key }, h("div", { class: node.page ? "node" : "node open" }, leaf, slots));
    }
    const open = Boolean(unfolded.get(key));
    /** @param {string} text @param {number} from */
    const jump = (text, from) =>
      h(
        "li",
        { "data-key": text },
        h("button", { type: "button", class: "node", onclick: click(() => starts.set(key, from)) }, text),
      );
    return h(
      "li",
      { "data-key": key },
      h(
        "button",
        {
          type: "button",
          class: "node split",
          "aria-expanded": String(open),
          onclick: click(() => unfolded.set(key, !open)),
        },
        `÷${number(node.arity ?? 0)}`,
        slots,
      ),
      open &&
        h(
          "ul",
          {},
          Boolean(starts.get(key)) && jump("First branches", 0),
          node.children?.map(branch),
          node.next_from !== null && jump("Next branches", node.next_from),
        ),
    );
  }

  return {
    element: card(
      "Lace tree",
      hint(
        "“3 mod 8” is slots 3, 11, 19 and so on. A split (÷) deals its slots to its branches in turn; ",
        "choose one to fold or unfold it. An open leaf is free for a new page.",
      ),
      drawing,
    ),
    refresh: (context) => load(context, clicks),
  };
}
