// The Activity view: the providers, and who changed the schedule and when, with filters for the caller and the time.

import { auditTable } from "./audit-table.js";
import { h, patch } from "./dom.js";
import { field } from "./field.js";
import { midnightMs } from "./format.js";
import { providerTable } from "./providers.js";
import { here } from "./route.js";
import { cardWithAside } from "./widgets.js";

/** The text of each link that chooses a day, and its value in the address. */
const DAYS = { "Any day": undefined, Today: "today", Yesterday: "yesterday" };

/** Returns the audit log's filter for the address. @param {import("./route.js").Context} context */
function filterFor({ query: { by, since, day }, status }) {
  const midnight = (/** @type {number} */ daysAgo) => new Date(midnightMs(status, daysAgo)).toISOString();
  if (day === "yesterday") return { by, since: midnight(1), beforeMs: midnightMs(status, 0) };
  return { by, since: day === "today" ? midnight(0) : since };
}

/** @returns {import("./route.js").View} */
export function activityView() {
  const who = field("Who", h("input", { id: "by", autocapitalize: "none" }), "A provider, operator, anonymous or server");
  const since = field("Since", h("input", { id: "since" }), "A duration such as 24h, or 2030-01-31T18:00:00Z");
  const form = h("form", { class: "register" }, who.element, since.element, h("button", {}, "Filter"));
  const providers = providerTable();
  const entries = auditTable(filterFor);
  const days = h("nav", { "aria-label": "Day" });
  const changes = cardWithAside("Changes to the schedule", days, form, entries.element);
  /** The filter that the inputs were last set to. They are set only when it changes, so that typing is not undone. */
  let shownFilter = "";

  form.onsubmit = (event) => {
    event.preventDefault();
    const time = since.input.value.trim();
    location.assign(here({ by: who.input.value.trim(), since: time, cursor: null, ...(time && { day: null }) }));
  };

  return {
    title: "Activity",
    element: h("div", { class: "stack" }, providers.element, changes),
    async refresh(context) {
      const values = [context.query.by ?? "", context.query.since ?? ""];
      if (shownFilter !== JSON.stringify(values)) [who.input.value, since.input.value] = values;
      shownFilter = JSON.stringify(values);
      const dayLinks = Object.entries(DAYS).map(([text, day]) => {
        const isCurrent = day === context.query.day && !context.query.since;
        return h("a", { href: here({ day, since: null, cursor: null }), "aria-current": isCurrent && "true" }, text);
      });
      patch(days, dayLinks);
      await Promise.all([providers.refresh(context), entries.refresh(context)]);
    },
  };
}
