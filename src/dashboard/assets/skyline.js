// The usage of many channels at a glance, one thin column each.

import { h, svg } from "./dom.js";
import { here } from "./route.js";

/**
 * Draws a column for each channel's usage. Each group of `size` columns links to its rows of the table.
 * @param {import("./api.js").Channel[]} channels @param {number} size
 * @param {number} current The first channel of the group shown.
 */
export function skyline(channels, size, current) {
  const groups = Array.from({ length: Math.ceil(channels.length / size) }, (_, index) =>
    channels.slice(index * size, (index + 1) * size),
  );
  return h(
    "div",
    { class: "skyline" },
    groups.map((group) => {
      const first = group[0].id;
      const title = `Channels ${first} to ${first + group.length - 1}`;
      /** @param {"load" | "utilization"} share */
      const columns = (share) =>
        svg("path", {
          class: share,
          d: `M0 1${group.map((channel) => `V${(1 - channel[share]).toFixed(3)}h1`).join("")}V1Z`,
        });
      return h(
        "a",
        {
          href: here({ channel: first }),
          title,
          "aria-current": first === current && "true",
          style: { flex: group.length },
        },
        svg(
          "svg",
          { viewBox: `0 0 ${group.length} 1`, preserveAspectRatio: "none", "aria-hidden": "true" },
          columns("utilization"),
          columns("load"),
        ),
      );
    }),
  );
}
