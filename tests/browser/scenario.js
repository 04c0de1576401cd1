// A test with a server and a tab of its own, and the words that tests are written in.

import assert from "node:assert/strict";
import { after, before, test } from "node:test";
import axe from "axe-core";
import { launchBrowser, startServer, withTab } from "./harness.js";

export const THREE_PAGES = "name,window\nnews,2\nweather,5\ntides,40\n";
export const MARKUP = "<img src=x onerror=alert(1)>";

let browser;
before(async () => (browser = await launchBrowser()));
after(() => browser?.close());

export function scenario(name, { tab, ...setup }, run) {
  test(name, { timeout: 120_000 }, async (t) => {
    const server = await startServer(setup);
    t.after(server.remove);
    await withTab(browser, server, tab, (session) => run({ ...session, server }));
  });
}

export const card = (page, name) => page.getByRole("region", { name, exact: true });
export const button = (page, name) => page.getByRole("button", { name, exact: true });
export const link = (page, name) => page.getByRole("link", { name, exact: true });
export const sees = (within, text) =>
  within
    .getByText(text, { exact: typeof text === "string" })
    .first()
    .waitFor();
export const refusal = (statuses) =>
  new RegExp(`^Failed to load resource: the server responded with a status of (${statuses}) `);

export async function open(page, path) {
  await page.goto("about:blank");
  await page.goto(`/#${path}`);
  await page.locator("[data-state=Live] main:not([aria-busy])").waitFor();
}

export async function assertAccessible(page) {
  await page.evaluate(axe.source);
  for (const colorScheme of ["light", "dark"]) {
    await page.emulateMedia({ colorScheme });
    const { violations } = await page.evaluate(() => window.axe.run());
    const found = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`);
    assert.deepEqual(found, [], `${page.url()} in ${colorScheme}`);
  }
}
