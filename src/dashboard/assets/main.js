// The dashboard's entry point: picks the view for the URL fragment, refreshes it on a timer, and shows alerts.
//
// Each refresh fetches the server's status once, and passes it to the view's `refresh` (see route.js), which updates
// its elements in place with `patch` (see dom.js).

import { activityView } from "./activity.js";
import { airView } from "./air.js";
import { airState, airWarning } from "./air-state.js";
import { codeOf, explain, request } from "./api.js";
import { channelView } from "./channel.js";
import { find, h, patch } from "./dom.js";
import { filesView } from "./files.js";
import { duration, number, slotTime } from "./format.js";
import { importView } from "./import.js";
import { overview } from "./overview.js";
import { pageView } from "./page.js";
import { pagesView } from "./pages.js";
import { planView } from "./plan.js";
import { route } from "./route.js";
import { askToken } from "./token.js";

const STATUS_TIMEOUT_MS = 5000;

/** @type {{path: string, view: import("./route.js").View} | undefined} */
let shown;
let running = new AbortController();
let timer = 0;
let answeredAt = "";

/** @param {string} path @returns {import("./route.js").View} */
function viewForPath(path) {
  const channel = /^\/channels\/([1-9]\d{0,8})$/.exec(path);
  if (channel) return channelView(Number(channel[1]));
  const page = /^\/pages\/([1-9]\d{0,14})$/.exec(path);
  if (page) return pageView(Number(page[1]));
  const views = {
    "/air": airView,
    "/pages": pagesView,
    "/files": filesView,
    "/import": importView,
    "/plan": planView,
    "/activity": activityView,
  };
  return (views[/** @type {keyof typeof views} */ (path)] ?? overview)();
}

/** Puts a new view for `path` on the page, and returns it with its path. @param {string} path */
function show(path) {
  const view = viewForPath(path);
  document.title = `${view.title} · lacecast`;
  find("main").replaceChildren(h("h1", {}, view.title), view.element);
  find("main").ariaBusy = "true";
  for (const link of document.querySelectorAll("header nav a")) {
    link.ariaCurrent = link.getAttribute("href") === `#${path}` ? "page" : null;
  }
  if (shown) {
    find("main").focus({ preventScroll: true });
    scrollTo(0, 0);
  }
  return { path, view };
}

/**
 * Returns the banner's warnings. An entry is falsy if its warning does not apply.
 * @param {import("./api.js").Status} status
 */
const warnings = (status) => [
  airWarning(status),
  status.not_ready && `Changes are refused: ${status.not_ready}. Slots are still served.`,
  status.final_through < status.current_slot && "Finality has stalled: slots go out on time, but marked not final.",
  Math.abs(status.clock_offset_s) > 1 &&
    `The server’s wall clock is ${duration(Math.abs(status.clock_offset_s) * 1e6)} from the slot clock.`,
];

/**
 * Shows the alerts, and in the header the state of transmission, or else why that is unknown.
 * @param {"Live" | "Offline" | "Locked"} state @param {(string | false | null)[]} alerts
 * @param {import("./api.js").Status} [status]
 */
function showConnection(state, alerts, status) {
  document.body.dataset.state = state;
  const { label, look } = status ? airState(status) : { label: state === "Live" ? "Unknown" : state, look: "bad" };
  patch(find("#connection"), h("span", { class: look, title: status?.air.detail }, label));
  patch(
    find("#alerts"),
    alerts.map((text) => text && h("p", {}, text)),
  );
}

/**
 * Fetches the status, refreshes the current view and schedules the next refresh. A new refresh aborts the one before,
 * so an old answer never overwrites a newer one.
 */
async function refresh() {
  clearTimeout(timer);
  running.abort();
  if (document.hidden) return;
  const { signal } = (running = new AbortController());
  const { path, query } = route();
  if (shown?.path !== path) shown = show(path);
  const { view } = shown;
  try {
    /** @type {import("./api.js").Status} */
    const status = await request("v1/status", { signal }, STATUS_TIMEOUT_MS);
    answeredAt = new Date().toLocaleTimeString();
    await view.refresh({ status, query, signal });
    showConnection("Live", warnings(status), status);
    patch(
      find("footer"),
      `lacecast ${status.version} · policy ${status.policy} · slots of ${slotTime(1, status)}`,
      ` · revision ${number(status.revision)}`,
    );
    find("main").ariaBusy = null;
  } catch (error) {
    if (signal.aborted) return;
    // Asking again each second would trap the operator in the prompt.
    if (codeOf(error) === "unauthorized")
      return showConnection("Locked", [`${explain(error)} Choose Token to enter one.`]);
    const age = answeredAt && ` What you see is from ${answeredAt}.`;
    if (codeOf(error) === "unreachable") showConnection("Offline", [`${explain(error)} Trying again.${age}`]);
    else showConnection("Live", [explain(error)]);
    if (!codeOf(error)) reportError(error);
  }
  if (!signal.aborted) timer = setTimeout(refresh, view.everyMs ?? 1000);
}

find("#token").onclick = async () => {
  if (await askToken("A read token shows the dashboard; a write token also allows changes.")) await refresh();
};
addEventListener("hashchange", refresh);
addEventListener("refresh", refresh);
document.addEventListener("visibilitychange", refresh);
void refresh();
