// The pages view: the register form above the list.

import { h } from "./dom.js";
import { pageTable } from "./page-table.js";
import { registerForm } from "./register.js";

/** @returns {import("./route.js").View} */
export function pagesView() {
  const parts = [registerForm(), pageTable()];
  return {
    title: "Pages",
    element: h(
      "div",
      { class: "stack" },
      parts.map((part) => part.element),
    ),
    async refresh(context) {
      await Promise.all(parts.map((part) => part.refresh(context)));
    },
  };
}
