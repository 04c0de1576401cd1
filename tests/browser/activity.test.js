// The audit log in the dashboard: the Activity view with its providers, and a page's own history.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { MARKUP, THREE_PAGES, assertAccessible, button, card, link, open, refusal, scenario, sees } from "./scenario.js";

const PHONE = { viewport: { width: 375, height: 700 } };

/** Waits for a table to have `count` rows, and returns the text of each without its time. */
async function rows(within, count) {
  await within.locator(`tr.audit:nth-child(${count}):last-child`).waitFor();
  return within
    .locator("tr.audit")
    .evaluateAll((all) => all.map((row) => [...row.querySelectorAll("td")].map((td) => td.textContent.trim()).join("|")));
}

scenario("activity lists changes as they happen, and filters them", { pages: THREE_PAGES }, async (session) => {
  const { page, server, expecting } = session;
  await open(page, "/");
  await link(page, "Activity").click();
  const [start] = await rows(page, 1);
  assert.match(start, /^server\|\w+\|3 pages added\|news weather tides$/);
  assert.equal(await card(page, "Providers").count(), 0);

  await page.getByLabel("Who").fill("server");
  const pages = [..."abcdefg"].map((name) => ({ name, window: 64 }));
  await server.call("POST", "/v1/pages/batch", { pages });
  await server.call("PUT", "/v1/files/map.txt?window=60s", "coast", "text/plain");
  assert.deepEqual(await rows(page, 3), [
    "anonymous|put file|1 file added|map.txt",
    "anonymous|register|7 pages added|a b c d e and 2 more",
    start,
  ]);
  await assertAccessible(page);

  // The refreshes since have left what was typed.
  await button(page, "Filter").click();
  assert.deepEqual(await rows(page, 1), [start]);
  await page.goBack();
  await rows(page, 3);
  assert.equal(await page.getByLabel("Who").inputValue(), "");

  await expecting(refusal(422), async () => {
    await open(page, "/activity?since=yesterday");
    await sees(page, /"yesterday" is not a time/);
  });
  await page.getByLabel("Since").fill("2999-01-01T00:00:00Z");
  await button(page, "Filter").click();
  await sees(page, "No such change is recorded.");
  await page.getByLabel("Since").fill("1h");
  await button(page, "Filter").click();
  await rows(page, 3);
});

scenario("activity goes on to older entries, and fits a phone", { tab: PHONE }, async ({ page, server }) => {
  for (let n = 1; n <= 16; n++) await server.call("POST", "/v1/pages", { name: `page-${n}`, window: 64 });
  await server.call("POST", "/v1/pages", { name: "w".repeat(200), window: 64 });
  await open(page, "/activity?by=anonymous");
  assert.match((await rows(page, 15)).at(-1), /page-3$/);
  assert.equal(await page.locator("html").evaluate((html) => html.scrollWidth), PHONE.viewport.width);
  await link(page, "Older").click();
  assert.match((await rows(page, 2)).join(), /page-2,.*page-1$/);
  assert.match(page.url(), /by=anonymous/);
  await link(page, "Newest").click();
  await rows(page, 15);

  // The server's clock cannot be set, so the first five entries are backdated on their way to the browser.
  const { entries } = await server.call("GET", "/v1/audit");
  await page.route("**/v1/audit?*", async (route) => {
    const json = await (await route.fetch()).json();
    for (const entry of json.entries) {
      if (entry.revision <= entries.at(-5).revision) entry.at = new Date(new Date().setHours(-12)).toISOString();
    }
    await route.fulfill({ json });
  });
  await link(page, "Yesterday").click();
  assert.match((await rows(page, 5)).join(), /^[^,]*page-5,.*page-1$/);
  await sees(page.locator("tr.audit").first(), /^Yesterday, 12:/);
  await page.unrouteAll({ behavior: "ignoreErrors" });
});

scenario("a page shows its own history, and its name stays text", { pages: THREE_PAGES }, async ({ page, server }) => {
  const { id } = await server.call("POST", "/v1/pages", { name: MARKUP, window: 64 });
  await server.call("DELETE", "/v1/names/news");
  await open(page, `/pages/${id}`);
  const registered = `anonymous|register|1 page added|${MARKUP}`;
  assert.deepEqual(await rows(card(page, "History"), 1), [registered]);
  await server.call("DELETE", `/v1/pages/${id}`);
  assert.deepEqual(await rows(card(page, "History"), 2), [`anonymous|retire|1 page retired|${MARKUP}`, registered]);
  assert.equal(await page.locator("main img").count(), 0);

  await open(page, "/activity");
  assert.equal((await rows(page, 4))[2], registered);
  assert.equal(await page.locator("main img").count(), 0);
});

const provider = (name, prefix, limits = "") =>
  `[${name}]\ntoken_sha256 = ["${createHash("sha256").update(`${name}-token`).digest("hex")}"]\nprefix = "${prefix}"\n${limits}\n`;
const SHARED = {
  env: { LACECAST_WRITE_TOKEN: "operator-token" },
  providers: [
    provider("weather", "weather/", 'max_load = 0.25\nmax_pages = 1\nmax_bytes = "50MB"'),
    provider("markup", MARKUP),
    ...[..."abcdefghij"].map((name) => provider(name, `${name}/`)),
  ].join(""),
};

scenario("providers are listed by use, and lead to their entries", SHARED, async ({ page, server }) => {
  await server.call("POST", "/v1/pages", { name: MARKUP, window: 64 });
  const registered = await fetch(`${server.url}/v1/names/weather/today`, {
    method: "PUT",
    headers: { authorization: "Bearer weather-token", "content-type": "application/json" },
    body: JSON.stringify({ window: 5, content_base64: btoa("Sunny") }),
  });
  assert.equal(registered.status, 201);
  await open(page, "/");
  const largest = card(page, "Providers that take the most").locator("li");
  assert.deepEqual((await largest.allTextContents()).slice(0, 2), ["weather1 page0.25", "markup1 page0.0156"]);
  await link(page, "Providers that take the most").click();
  await page.locator("tr.audit").first().waitFor();
  const listed = card(page, "Providers").locator("tbody tr");
  const texts = await listed.evaluateAll((all) =>
    all.map((row) => [...row.children].map((cell) => cell.textContent.replaceAll("\u00a0", " ")).join("|")),
  );
  assert.equal(texts.length, 10);
  assert.deepEqual(texts.slice(0, 3), [
    "weather|weather/|0.25|0.2 of 0.25|1 of 1|5 B of 50 MB",
    `markup|${MARKUP}|0.0156|0.0156|1|0 B`,
    "a|a/|0|0|0|0 B",
  ]);
  assert.deepEqual(await listed.locator(".warn").allTextContents(), ["1 of 1"]);
  assert.equal(await page.locator("main img").count(), 0);
  await assertAccessible(page);

  await link(page, "Show all 12 providers").click();
  await listed.nth(11).waitFor();
  await link(page, "weather").click();
  assert.deepEqual(await rows(page, 1), ["weather|apply|1 page added|weather/today"]);
  await page.setViewportSize(PHONE.viewport);
  assert.equal(await page.locator("html").evaluate((html) => html.scrollWidth), PHONE.viewport.width);
});
