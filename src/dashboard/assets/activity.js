// The Activity view: the providers, and who changed the schedule and when, with filters for the caller and the time.

import { auditTable } from "./audit-table.js";
import { h } from "./dom.js";
import { field } from "./field.js";
import { providerTable } from "./providers.js";
import { here } from "./route.js";
import { card } from "./widgets.js";

/** @returns {import("./route.js").View} */
export function activityView() {
  const who = field("Who", h("input", { id: "by", autocapitalize: "none" }), "A provider, operator, anonymous or server");
  const since = field("Since", h("input", { id: "since" }), "A duration such as 24h, or 2030-01-31T18:00:00Z");
  const form = h("form", { class: "register" }, who.element, since.element, h("button", {}, "Filter"));
  const providers = providerTable();
  const entries = auditTable(({ by, since }) => ({ by, since }));
  /** The filter that the inputs were last set to. They are set only when it changes, so that typing is not undone. */
  let shownFilter = "";

  form.onsubmit = (event) => {
    event.preventDefault();
    location.assign(here({ by: who.input.value.trim(), since: since.input.value.trim(), cursor: null }));
  };

  return {
    title: "Activity",
    element: h("div", { class: "stack" }, providers.element, card("Changes to the schedule", form, entries.element)),
    async refresh(context) {
      const values = [context.query.by ?? "", context.query.since ?? ""];
      if (shownFilter !== JSON.stringify(values)) [who.input.value, since.input.value] = values;
      shownFilter = JSON.stringify(values);
      await Promise.all([providers.refresh(context), entries.refresh(context)]);
    },
  };
}
