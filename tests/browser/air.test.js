// What the dashboard says of the air, and of files as files.

import assert from "node:assert/strict";
import { assertAccessible, card, link, open, scenario, sees } from "./scenario.js";

const LINK = { args: ["--rate", "200kbit", "--max-channels", "1"] };
const publish = (server) => server.call("PUT", "/v1/files/map?window=10s", "x".repeat(130_000), "text/plain");

scenario("every view follows a transmitter that starts, stalls and dies", LINK, async ({ page, server }) => {
  const header = page.locator("#connection");
  await open(page, "/files");
  await sees(header, "Nothing to send");
  await publish(server);
  await sees(header, "No transmitter yet");
  assert.equal(await page.locator("#alerts p").count(), 0);

  const transmitter = server.run("transmit", "--fill", "--max-late", "500ms");
  await sees(header, "On air");
  await sees(card(page, "Files"), "Each arrives within its window");
  await link(page, "Overview").click();
  await page
    .getByRole("img", { name: /^Bit rate, lately: [1-9][\d.]*\skbit\/s scheduled, [1-9][\d.]*\skbit\/s extra/ })
    .waitFor({ timeout: 30_000 });
  await assertAccessible(page);

  transmitter.kill("SIGSTOP");
  await sees(page.locator("#alerts"), /^Nobody sending: the last transmitter was heard 1\d\ss ago/);
  await link(page, "Files").click();
  await sees(card(page, "Files"), /^Nobody sending/);
  await assertAccessible(page);
  transmitter.kill("SIGCONT");
  await sees(header, "Skipping");
  await sees(page.locator("#alerts"), /^Skipping: slots were skipped/);
});

scenario("a file is counted, named and coloured once, however many strands it has", LINK, async ({ page, server }) => {
  assert.ok((await publish(server)).pages.length > 1);
  await open(page, "/");
  const { used } = await server.call("GET", "/v1/status");
  const ranked = await card(page, "Pages that take the most").locator("li :is(bdi, b)").allTextContents();
  assert.deepEqual(ranked, ["map", String(Number(used.toPrecision(3)))]);
  await sees(card(page, "Files"), "1");
  await sees(card(page, "Channels"), "1 file");
  await open(page, "/channels/1");
  await sees(card(page, "Files on it"), "1");
  await sees(card(page, "Its files"), "map");
  assert.equal(await card(page, "Live pages").count(), 0);
  for (const path of ["/channels/1", "/air?zoom=0", "/air?zoom=300"]) {
    await open(page, path);
    const coloured = page.locator(".slot.taken, .chip, .barcode path");
    await coloured.first().waitFor();
    const hues = await coloured.evaluateAll((all) => all.map((it) => it.style.getPropertyValue("--hue")));
    assert.equal(new Set(hues).size, 1, path);
    assert.equal(await page.locator(".page-key a").count(), 1, path);
  }
  await page.locator(".page-key a").click();
  await sees(card(page, "Files on air"), "map");
});
