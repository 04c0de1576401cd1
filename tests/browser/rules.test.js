// Placement rules in the dashboard: registering, changing, importing and exporting.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { THREE_PAGES, assertAccessible, button, card, open, refusal, scenario, sees } from "./scenario.js";

const BEACON = { name: "beacon", window: 10, min_period: "100%", on_channel: 2 };

/** Returns a page's window and its two rules, as the server has them. */
async function stored(server, name) {
  const { window, min_period, on_channel } = await server.call("GET", `/v1/pages/${name}`);
  return [window, min_period, on_channel];
}

scenario("a page is registered with rules, and an error is shown at its rule", {}, async (session) => {
  const { page, server, expecting } = session;
  await open(page, "/pages");
  await page.getByLabel("Name", { exact: true }).fill("beacon");
  await page.getByLabel("Window").fill("3s");
  await page.getByText("Placement rules").click();
  async function register(minPeriod, onChannel) {
    await page.getByLabel("Shortest period").fill(minPeriod);
    await page.getByLabel("On channel").fill(onChannel);
    await button(page, "Register").click();
  }
  await expecting(refusal(422), async () => {
    await register("4s", "");
    await sees(page.locator("#min_period-error"), /^min_period "4s" is longer/);
    for (const channel of ["1001", "two"]) {
      await register("100%", channel);
      await sees(page.locator("#on_channel-error"), /^on_channel .* is not a channel/);
    }
  });
  await assertAccessible(page);
  await register("100%", "2");
  await sees(page, /every 30 slots/);
  assert.deepEqual(await stored(server, "beacon"), [30, 30, 2]);

  await open(page, "/");
  await sees(card(page, "Channels in use").getByTitle(/has had a placement rule/), "no proven bound");
});

scenario("the editor keeps a page's rules until they are changed", {}, async ({ page, server }) => {
  await server.call("POST", "/v1/pages", BEACON);
  await open(page, "/pages/1");
  await sees(page, "Placement rules: exact period, only on channel 2.");
  await sees(page, /is also its period, because its rule asks for an exact period/);
  await page.getByLabel("End", { exact: true }).fill("1h");
  await button(page, "Set end").click();
  await sees(page, /It goes off the air on/);
  assert.equal((await server.call("GET", "/v1/pages/beacon")).id, 1);

  async function changeWindow(window, shown) {
    await page.getByLabel("New window").fill(window);
    await button(page, "Change window").click();
    await sees(card(page, "Window"), shown);
  }
  await changeWindow("3s", /^3\ss$/);
  assert.deepEqual(await stored(server, "beacon"), [30, 30, 2]);

  await page.getByText("Placement rules", { exact: true }).click();
  assert.equal(await page.getByLabel("Shortest period").inputValue(), "100%");
  await assertAccessible(page);
  await page.getByLabel("Shortest period").fill("2s");
  await page.getByLabel("On channel").fill("");
  await button(page, "Change rules").click();
  await sees(page, /^Placement rules: period of at least 2\ss \(20 slots\)\.$/);
  await changeWindow("4s", /^4\ss$/);
  assert.deepEqual(await stored(server, "beacon"), [40, 20, null]);
});

scenario("an export has the rules, and a preview shows their loss", { pages: THREE_PAGES }, async (session) => {
  const { page, server } = session;
  await server.call("POST", "/v1/pages", { ...BEACON, content_base64: btoa("a\nb"), media_type: "a/b" });
  await open(page, "/pages");
  const [download] = await Promise.all([page.waitForEvent("download"), button(page, "Export CSV").click()]);
  const text = await readFile(await download.path(), "utf8");
  assert.match(text, /^name,.*,slot_duration_us,min_period,on_channel,content,content_base64,media_type\n/);
  assert.match(text, /\nnews,2,1,2,\d,100000,,,,,\n/);
  assert.match(text, /\nbeacon,10,2,10,\d,100000,10,2,"a\nb",,a\/b\n$/);

  await open(page, "/import");
  await page.getByLabel("Page list").fill("name,window\nbeacon,10");
  await button(page, "Preview").click();
  await sees(page, /^Shortest period 1\ss \(10 slots\) → none$/);
  await sees(page, "On channel 2 → any");
});
