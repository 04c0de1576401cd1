// Running the service from the dashboard: changing pages, lists, files and compaction.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import {
  MARKUP,
  THREE_PAGES,
  assertAccessible,
  button,
  card,
  link,
  open,
  refusal,
  scenario,
  sees,
} from "./scenario.js";

const names = async (server) =>
  (await server.call("GET", "/v1/pages")).pages.map(({ name, window }) => `${name} ${window}`);

scenario(
  "a page's window, content and end are changed from its view",
  { pages: THREE_PAGES },
  async ({ page, server, expecting }) => {
    await open(page, "/pages");
    await page.getByRole("link", { name: /weather/ }).click();
    await sees(card(page, "Window"), /^500\sms$/);
    await sees(page, /^Its window of 5 slots was rounded down to a period of 4, .* dynamic, prefers .* load grows\.$/);
    await page.getByLabel("Content", { exact: true }).fill(MARKUP);
    await button(page, "Save content").click();
    await sees(card(page, "Content and metadata"), MARKUP);
    await page.getByLabel("End", { exact: true }).fill("1h");
    await button(page, "Set end").click();
    await sees(page, /It goes off the air on/);
    const { end_slot } = await server.call("GET", "/v1/pages/2");
    await assertAccessible(page);

    await expecting(refusal(422), async () => {
      await page.getByLabel("New window").fill("soon");
      await button(page, "Change window").click();
      await sees(page, /^Window "soon" is neither/);
    });
    await page.getByLabel("New window").fill("2s");
    await button(page, "Change window").click();
    await sees(card(page, "Window"), /^2\ss$/);
    await sees(card(page, "Content and metadata"), MARKUP);
    const successor = await server.call("GET", "/v1/pages/weather");
    assert.deepEqual([successor.window, successor.replaces, successor.end_slot], [20, 2, end_slot]);
    await sees(page, /but the slots that were free when it replaced another page may have/);
    await link(page, "page 2").click();
    await sees(page, /Its successor is/);
    assert.equal(await button(page, "Change window").count(), 0);
  },
);

scenario("a window that moves a page to another channel says so", { pages: THREE_PAGES }, async ({ page }) => {
  await open(page, "/pages/2");
  await page.getByLabel("New window").fill("1");
  await button(page, "Change window").click();
  await sees(page, /It has moved from channel 1, so receivers must hear channel 2/);
});

scenario("a list is previewed, and then applied", { pages: THREE_PAGES }, async ({ page, server, expecting }) => {
  await open(page, "/import");
  await expecting(refusal(422), async () => {
    await page.getByLabel("Page list").fill("name,window,from,until\n\nlate,4,2h,1h");
    await button(page, "Preview").click();
    await sees(page.locator("#list-error"), /^Line 3: until/);
  });
  const list =
    '[{"name": "news", "window": 2}, {"name": "weather", "window": "1s"}, {"name": "sport", "window": 8, "content": "1-0", "metadata": 12345678901234567891}]';
  await page.getByLabel("Page list").fill(list);
  await page.getByLabel("Retire the pages that are not listed").check();
  await button(page, "Preview").click();
  await sees(page, /^1 retired, 1 replaced, 0 updated, 1 added, 1 unchanged/);
  assert.deepEqual(await names(server), ["news 2", "weather 5", "tides 40"]);
  await assertAccessible(page);
  await sees(page, /^Window 500\sms \(5 slots\) → 1\ss \(10 slots\)$/);
  await button(page, "Apply").click();
  await sees(page.getByRole("dialog"), "This list takes tides off the air.");
  await button(page, "Cancel").click();
  assert.deepEqual(await names(server), ["news 2", "weather 5", "tides 40"]);
  await button(page, "Apply").click();
  await button(page, "Retire and apply").click();
  await sees(page, /The list is applied/);
  assert.deepEqual(await names(server), ["news 2", "weather 10", "sport 8"]);
  assert.equal(await (await fetch(`${server.url}/v1/pages/sport/content`)).text(), "1-0");
  assert.match(await (await fetch(`${server.url}/v1/pages/sport`)).text(), /12345678901234567891/);

  await page.getByLabel("Page list").fill("name,window,content\nsport,8,2-0");
  await button(page, "Preview").click();
  await sees(page, "Content “1-0” → “2-0”");
});

scenario(
  "an export has every content, and reads back as no change",
  { pages: THREE_PAGES },
  async ({ page, server }) => {
    const texts = ["plain", ' two\n"lines", ', "-18", "a\r\nb", "# note\n\n| a |", " ", "Łódź"];
    const contents = [...texts.map((text) => Buffer.from(text)), Buffer.from([0xf8, 0, 0xff])];
    const pages = contents.map((bytes, n) => ({
      name: `c${n}`,
      window: 99,
      content_base64: bytes.toString("base64"),
      media_type: "a/b",
    }));
    await server.call("POST", "/v1/pages/batch", { pages });
    await open(page, "/pages");
    const [download] = await Promise.all([page.waitForEvent("download"), button(page, "Export CSV").click()]);
    const text = await readFile(await download.path(), "utf8");
    assert.ok(text.includes(',"plain",,a/b\n') && !/,"?[-+]/.test(text), text);
    const read = await server.call("POST", "/v1/plan/list", text, "text/csv");
    assert.deepEqual(
      read.pages.map(({ content_base64 }) => content_base64 ?? null),
      [null, null, null, ...pages.map(({ content_base64 }) => content_base64)],
    );
    assert.equal((await server.call("POST", "/v1/pages/apply", { pages: read.pages })).unchanged, 11);
  },
);

scenario("a long table sorts as a whole, and not only the rows that are shown", {}, async ({ page, server }) => {
  const pages = Array.from({ length: 120 }, (_, n) => ({ name: `p${n}`, window: 1000 + ((n * 7) % 120) }));
  await server.call("POST", "/v1/pages/batch", { pages });
  const startsWith = (name) => sees(card(page, "Live pages").locator("tbody tr").first(), name);
  await open(page, "/pages");
  await link(page, "Window").click();
  await page.locator("[aria-sort=ascending]").waitFor();
  await link(page, "Next").click();
  await startsWith("p110");
  await link(page, "Window").click();
  await startsWith("p17");
  await assertAccessible(page);
  await open(page, "/pages?sort=-page");
  await startsWith("p119");
});

scenario(
  "a dropped file goes on air, and is replaced and removed",
  { args: ["--rate", "100kbit", "--max-channels", "1"] },
  async ({ page, server, expecting }) => {
    async function drop(name, size) {
      const dataTransfer = await page.evaluateHandle(
        ([name, size]) => {
          const dropped = new DataTransfer();
          dropped.items.add(new File([new Uint8Array(size)], name));
          return dropped;
        },
        [name, size],
      );
      await page.locator(".drop").dispatchEvent("drop", { dataTransfer });
    }
    await open(page, "/files");
    await sees(card(page, "Link"), /^100\skbit\/s$/);
    await page.getByLabel("Window").fill("10s");
    await expecting(refusal(409), async () => {
      await drop("large", 900_000);
      await sees(page, /the shortest window that fits now/);
    });
    await drop(MARKUP, 50_000);
    await sees(card(page, "Files on air"), MARKUP);
    await sees(card(page, "Files on air"), /^50\skB$/);
    await assertAccessible(page);

    await replaceFile(page, MARKUP, Buffer.alloc(60_000));
    await sees(card(page, "Files on air"), /^60\skB$/);
    assert.deepEqual(
      (await server.call("GET", "/v1/files")).files.map(({ path, version }) => [path, version]),
      [[MARKUP, 2]],
    );

    const onAir = async () => (await server.call("GET", "/v1/files")).files[0];
    await button(page, `Change the window of ${MARKUP}`).click();
    await page.getByLabel("New window").fill("20s");
    await assertAccessible(page);
    await button(page, "Change window").click();
    await sees(card(page, "Files on air"), /^(20|19.9)\ss$/);
    const { window } = await onAir();
    await page.getByLabel("Window", { exact: true }).fill("");
    await drop(MARKUP, 70_000);
    await sees(card(page, "Files on air"), /^70\skB$/);
    assert.equal((await onAir()).window, window);
    const [saved] = await Promise.all([page.waitForEvent("download"), button(page, `Download ${MARKUP}`).click()]);
    assert.deepEqual(await readFile(await saved.path()), Buffer.alloc(70_000));

    await page.getByLabel("Compress each file").check();
    await drop("large", 900_000);
    await sees(card(page, "Files on air"), /^900\skB.* in gzip$/);
    await server.call("DELETE", "/v1/files/large");

    server.run("transmit", "--name", MARKUP);
    await link(page, "Overview").click();
    await sees(card(page, "Transmitters"), MARKUP);
    await sees(card(page, "Transmitters").locator("[data-label=Sent]"), /^[1-9]/);
    await sees(card(page, "Slots taken"), /kbit\/s of 100\skbit\/s/);
    await assertAccessible(page);
    await open(page, "/air?show=names");
    await sees(page.locator(".lane"), MARKUP);
    assert.equal(await page.locator("main img").count(), 0);

    await link(page, "Files").click();
    await button(page, `Remove ${MARKUP}`).click();
    await button(page.getByRole("dialog"), "Remove").click();
    await sees(page, "No files yet.");
  },
);

/** Uses a file's Replace button. */
async function replaceFile(page, path, buffer) {
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), button(page, `Replace ${path}`).click()]);
  await chooser.setFiles({ name: "other", mimeType: "text/plain", buffer });
}

scenario("Window and Replace keep a file's risk", { args: ["--rate", "1Mbit"] }, async ({ page, server }) => {
  const { parts } = await server.call("PUT", "/v1/files/a?window=60s&loss=0.1&risk=1e-7", "x".repeat(50_000));
  const onAir = async () => (await server.call("GET", "/v1/files")).files.map((file) => [file.version, file.parts]);
  await open(page, "/files");
  await button(page, "Change the window of a").click();
  await page.getByLabel("New window").fill("20s");
  await button(page, "Change window").click();
  await sees(page, "Put a on air.");
  assert.deepEqual(await onAir(), [[2, parts]]);
  await replaceFile(page, "a", Buffer.alloc(50_000));
  await sees(card(page, "Files on air").locator("[data-label=Version]"), /^3/);
  assert.deepEqual(await onAir(), [[3, parts]]);
});

scenario("a proxy's error is shown with its cause", { args: ["--rate", "1Mbit"] }, async ({ page, expecting }) => {
  const html = (title) => `<html>\r\n<head><title>${title}</title></head><body>nginx</body></html>`;
  await open(page, "/files");
  await expecting(refusal("413|403|429|502"), async () => {
    for (const [path, status, body, shown] of [
      ["files/a?*", 413, html("413 Request Entity Too Large"), /413 \(Request Entity Too Large\).*client_max_body_size/],
      ["files/a?*", 403, `blocked ${MARKUP}`, /HTTP 403 \(blocked <img/],
      ["plan/files", 429, '{"code": 8, "message": "slow down"}', /HTTP 429 .*slow down/],
      ["plan/files", 200, html("Sign in"), /HTTP 200 \(Sign in\).*reload/],
      ["plan/files", 502, "", /HTTP 502 \(Bad Gateway\); check that the server/],
    ]) {
      await page.route(`**/v1/${path}`, (route) => route.fulfill({ status, body }), { times: 1 });
      await page.getByLabel("Choose files").setInputFiles({ name: "a", mimeType: "a/b", buffer: Buffer.from("x") });
      await sees(page, shown);
    }
    await page.route("**/v1/files/large?*", (route) => route.fulfill({ status: 413, body: html("413") }));
    const files = ["a", "large", "z"].map((name) => ({ name, mimeType: "a/b", buffer: Buffer.from("x") }));
    await page.getByLabel("Choose files").setInputFiles(files);
    await sees(page, /Put 2 files on air, but not “large”: .*client_max_body_size/);
  });
});

scenario(
  "compaction is offered when it would free channels",
  { pages: "name,window,count\np,4,8\n" },
  async ({ page, server }) => {
    for (const id of [3, 4, 6, 7, 8]) await server.call("DELETE", `/v1/pages/${id}`);
    await open(page, "/");
    await sees(page, "Compaction would go from 2 to 1 channel, by replacing 1 page.");
    await assertAccessible(page);
    await button(page, "Compact…").click();
    await button(page.getByRole("dialog"), "Compact").click();
    await sees(card(page, "Channels in use"), "The fewest possible");
    await card(page, "Channels can be given back").waitFor({ state: "detached" });
    assert.equal((await server.call("GET", "/v1/status")).channels, 1);
  },
);

scenario(
  "short slots open zoomed out, under an axis in time",
  { pages: THREE_PAGES, args: ["--slot-duration", "1ms"] },
  async ({ page }) => {
    await open(page, "/air");
    await sees(page, /^\+100\sms$/);
    await link(page, "Zoom out").click();
    await sees(page, /The next 1\ss/);
    await assertAccessible(page);
  },
);

for (const width of [1280, 360]) {
  scenario(
    `every view is accessible, and fits ${width} px`,
    { pages: "name,window,count\np,64,100\n", tab: { viewport: { width, height: 800 }, reducedMotion: "reduce" } },
    async ({ page }) => {
      for (const path of ["/", "/air", "/pages", "/pages/1", "/channels/1", "/files", "/import", "/plan"]) {
        await open(page, path);
        await assertAccessible(page);
        const [wide, tall] = await page.evaluate(() => [
          document.documentElement.scrollWidth,
          document.documentElement.scrollHeight,
        ]);
        assert.ok(wide === width && (width > 360 || path !== "/pages" || tall < 2500), `${path} is ${wide} by ${tall}`);
      }
    },
  );
}

scenario("the API viewer follows the system's dark mode", { tab: { colorScheme: "dark" } }, async ({ page }) => {
  await page.goto("/docs");
  await sees(page, "Register a page");
  const ground = await page
    .locator(".swagger-ui")
    .first()
    .evaluate((element) => getComputedStyle(element).backgroundColor);
  assert.ok(ground.match(/\d+/g).every((level) => level < 80) && !ground.startsWith("rgba"), ground);
});
