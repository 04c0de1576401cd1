// The dashboard and the API viewer, in Chromium, against the real binary.

import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { MARKUP, THREE_PAGES, button, card, link, open, refusal, scenario, sees } from "./scenario.js";

const TOKENS = { LACECAST_READ_TOKEN: "reader-0123456789", LACECAST_WRITE_TOKEN: "writer-0123456789" };

// Offsets depend on the slot in which pages start, and with slots this long that is always the same.
const FROM_SLOT_2 = ["--slot-duration", "1h"];

async function register(page, name, window) {
  await page.getByLabel("Name", { exact: true }).fill(name);
  await page.getByLabel("Window").fill(window);
  await page.keyboard.press("Enter");
}

async function giveToken(page, reason, token) {
  await sees(page.getByRole("dialog"), reason);
  await page.getByLabel("Token", { exact: true }).fill(token);
  await page.keyboard.press("Enter");
}

async function exported(page) {
  const [download] = await Promise.all([page.waitForEvent("download"), button(page, "Export CSV").click()]);
  return (await readFile(await download.path(), "utf8")).trimEnd().split("\n");
}

scenario("from the first run to a page on air", {}, async ({ page, server }) => {
  await open(page, "/");
  await card(page, "No pages yet").getByRole("link", { name: "Register a page" }).click();
  await register(page, "weather", "500ms");
  const row = page.getByRole("row", { name: /weather/ });
  assert.match(await row.innerText(), /500\sms\s*5 slots\s+400\sms\s*4 slots/);

  await link(page, "See it on air").click();
  await page
    .getByTitle(/: weather$/)
    .first()
    .waitFor();
  await sees(page, "Final");
  const playing = () => page.evaluate(() => document.getAnimations().some((motion) => motion.playState !== "paused"));
  assert.equal(await playing(), true);
  await button(page, "Pause").click();
  assert.equal(await playing(), false);
  const drawn = await page.locator(".lane .slot").evaluateAll((slots) => slots.map((slot) => slot.title));
  const { slots } = await server.call(
    "GET",
    `/v1/channels/1/slots?peek=true&from=${/\d+/.exec(drawn[0])}&count=${drawn.length}`,
  );
  assert.deepEqual(
    drawn,
    slots.map((slot) => `Slot ${slot.slot}: ${slot.page?.name ?? "idle"}`),
  );
});

scenario(
  "the overview has the figures, and does not count itself as a transmitter",
  { pages: THREE_PAGES },
  async ({ page, server }) => {
    for (const path of ["/air", "/channels/1", "/"]) await open(page, path);
    await sees(card(page, "Channels in use"), "The fewest possible");
    await sees(card(page, "Where the capacity goes"), /Asked for 0.73 \(72.5%\)/);
    await card(page, "Over time")
      .getByRole("img", { name: /peaked at 1$/ })
      .waitFor();
    await sees(card(page, "Next: put it on air"), /lacecast transmit --server/);
    assert.equal(await page.locator(".bad, .warn, #alerts p").count(), 0);
    await server.call("GET", "/v1/channels/1/next");
    await sees(page.locator("#connection"), "Polled by an unnamed client");
    await server.call("GET", "/v1/channels/1/next?transmitter=roof");
    await sees(page, "Keeping up");
    assert.equal(await card(page, "Next: put it on air").count(), 0);
    await sees(card(page, "Channels"), /^Polled/);
    await card(page, "Over time").getByRole("img").hover();
    await sees(card(page, "Over time"), /1 channel, minimum 1, load 0.73, 3 pages/);
  },
);

scenario(
  "the overview and what if measure against the limit, and say what still fits",
  { pages: THREE_PAGES, args: ["--max-channels", "1"] },
  async ({ page, server, expecting }) => {
    const ranked = (title) => card(page, title).locator("li > :is(a, b)").allTextContents();
    const capacity = card(page, "Where the capacity goes");
    await open(page, "/?window=16");
    await sees(card(page, "Slots taken"), "0.78 of 1 channel allowed");
    await sees(card(page, "Shortest window that fits"), /^800\sms$/);
    await sees(capacity, /^3 more pages of 1.6\ss/);
    assert.deepEqual(await ranked("Pages that take the most"), ["1news", "0.5", "2weather", "0.25", "3tides", "0.0313"]);
    assert.deepEqual(await ranked("Most lost to rounding"), ["2weather", "0.05", "3tides", "0.00625"]);
    assert.equal(await card(page, "Over time").locator("path.limit").count(), 1);
    await expecting(refusal(422), async () => {
      await page.getByLabel("How many more pages fit").fill("soon");
      await button(page, "Count").click();
      await sees(capacity, /^Window "soon" is neither/);
    });

    await open(page, "/plan?live=true&list=window%0A8");
    await sees(page, "As new pages, these fit on the running schedule.");
    assert.equal(await page.getByText("Over limit").count(), 0);
    await open(page, "/plan?live=true&list=window%0A2");
    await sees(page, "As new pages, these do not fit on the running schedule.");
    assert.equal(await page.getByText("Over limit").count(), await page.locator(".bars dd").count());

    await server.call("POST", "/v1/pages", { name: "sport", window: 8 });
    await open(page, "/");
    await sees(card(page, "Slots taken").locator(".warn"), "Near the limit: 0.91 of 1 channel");
    await server.call("POST", "/v1/pages/batch", { pages: [16, 32].map((window) => ({ name: `p${window}`, window })) });
    await sees(card(page, "Shortest window that fits"), "None");
  },
);

scenario(
  "errors appear beside their field",
  { pages: THREE_PAGES, args: ["--max-channels", "1"] },
  async ({ page, expecting }) => {
    await open(page, "/pages");
    await expecting(refusal("409|422"), async () => {
      for (const [name, window, field, error] of [
        ["", "5", "name", /Give the page a name/],
        ["sport", "50ms", "window", /shorter than one slot/],
        ["news", "9", "name", /is taken by page 1/],
        ["x".repeat(201), "9", "name", /200/],
        ["sport", "1", "window", /channel/],
      ]) {
        await register(page, name, window);
        await sees(page.locator(`#${field}-error`), error);
        assert.deepEqual(await page.locator("[aria-invalid]:focus").evaluateAll((all) => all.map(({ id }) => id)), [
          field,
        ]);
        assert.equal(await page.getByLabel("Window").inputValue(), window);
      }
    });
  },
);

scenario(
  "a tree opens on demand, and a refresh disturbs nothing",
  { pages: "name,window,count\np,256,200\n", args: FROM_SLOT_2 },
  async ({ page, server }) => {
    await open(page, "/channels/1");
    const tree = card(page, "Lace tree");
    assert.equal(await tree.getByRole("link").count(), 0);
    while (!(await tree.getByRole("link").count())) {
      const key = await tree.locator("li:has(> [aria-expanded=false])").first().getAttribute("data-key");
      await tree.locator(`[data-key="${key}"] > button`).press("Enter");
      await tree.locator(`[data-key="${key}"] > ul`).waitFor();
    }
    await sees(tree, "0 mod 256");
    await sees(tree, /^Open leaf/);
    assert.equal(
      await card(page, "Cycle")
        .getByTitle(/: idle$/)
        .count(),
      56,
    );

    await page.evaluate(() => scrollTo(0, 300));
    const state = () =>
      page.evaluate(() => [scrollY, document.activeElement.textContent, document.querySelectorAll(".tree a").length]);
    const earlier = await state();
    await server.call("POST", "/v1/pages", { name: "late", window: 256 });
    await sees(page.locator("footer"), /revision 2$/);
    await sees(card(page, "Pages on it"), "201");
    assert.deepEqual(await state(), earlier);
  },
);

scenario(
  "a wide split is listed a part at a time",
  { pages: "name,window,count\np,101,100\n", args: ["--policy", "ladder:101", ...FROM_SLOT_2] },
  async ({ page }) => {
    await open(page, "/channels/1");
    const tree = card(page, "Lace tree");
    await button(page, "Next branches").click();
    await sees(tree, "99 mod 101");
    assert.equal(await tree.getByRole("link").count(), 37);
  },
);

scenario("retiring takes a confirmation", { pages: THREE_PAGES }, async ({ page, server }) => {
  await open(page, "/pages");
  await button(page, "Retire news").click();
  await page.keyboard.press("Enter");
  await button(page, "Retire weather").click();
  await button(page.getByRole("dialog"), "Retire").click();
  await sees(page, /Retired weather/);
  await page.getByRole("row", { name: /weather/ }).waitFor({ state: "detached" });
  assert.deepEqual(
    (await server.call("GET", "/v1/pages")).pages.map(({ name }) => name),
    ["news", "tides"],
  );
});

scenario(
  "what if, on a list, a link, a file and the live pages",
  { pages: THREE_PAGES },
  async ({ page, server, expecting }) => {
    const results = card(page, "Channels needed");
    await open(page, "/plan");
    await page.getByLabel("Page list").fill("window,count\n3,9\n7,5");
    await button(page, "Compare").click();
    await sees(results, /^14 pages/);
    const plan = await server.call("POST", "/v1/plan", {
      pages: [
        { window: 3, count: 9 },
        { window: 7, count: 5 },
      ],
    });
    const rows = await results
      .locator("dl > div")
      .evaluateAll((all) =>
        all.map((row) => `${row.firstChild.textContent.split(" ")[0]} ${row.querySelector("b").textContent}`),
      );
    assert.deepEqual(rows.sort(), plan.results.map((result) => `${result.algorithm} ${result.channels}`).sort());
    await page.reload();
    await sees(results, /^14 pages/);

    // UTF-16 survives only if the bytes are sent untouched.
    const buffer = Buffer.from("\ufeffname,window\ncafé,4\nthé,4\n", "utf16le");
    await page.getByLabel("Or a page file").setInputFiles({ name: "pages.csv", mimeType: "text/csv", buffer });
    await page.getByLabel("Start with the live pages").check();
    await button(page, "Compare").click();
    await sees(results, /^5 pages/);
    await open(page, "/plan?live=true");
    await sees(results, /^3 pages/);
    await expecting(refusal(422), async () => {
      await page.getByLabel("Page list").fill("window\nsoon");
      await button(page, "Compare").click();
      await sees(page.locator("#list-error"), /soon/);
      await page.getByLabel("Page list").fill("Frame,Cycle,Sender\nspeed,200,ecu");
      await button(page, "Compare").click();
      await sees(page.locator("#list-error"), /Cycle/);
      await page.getByLabel("Unit").fill("ms");
    });
    await button(page, "Compare").click();
    await sees(results, /windows from "Cycle" in ms, names from "Frame"; ignored "Sender"/);
  },
);

scenario("tokens are asked for when needed", { pages: THREE_PAGES, env: TOKENS }, async ({ page, expecting }) => {
  await expecting(refusal("401|403"), async () => {
    await page.goto("/#/pages");
    await button(page, "Cancel").click();
    await sees(page, "Locked");
    await button(page, "Token").click();
    await giveToken(page, /A read token shows/, "wrong");
    await giveToken(page, /did not accept/, TOKENS.LACECAST_READ_TOKEN);
    await sees(page, "tides");
    await register(page, "sport", "8");
    await giveToken(page, /only reads/, TOKENS.LACECAST_WRITE_TOKEN);
    await sees(page, /Registered sport/);
  });
  await link(page, "API").click();
  await sees(page, "Register a page");
  assert.equal(await page.getByRole("dialog").count(), 0);
});

scenario("the API viewer needs no other host, and asks for a token", { env: TOKENS }, async ({ page, expecting }) => {
  await expecting(refusal(401), async () => {
    await page.goto("/docs");
    await giveToken(page, /needs a token/, TOKENS.LACECAST_READ_TOKEN);
  });
  await page.getByText("Get the service's status").click();
  await button(page, "Try it out").click();
  const [response] = await Promise.all([page.waitForResponse("/v1/status"), button(page, "Execute").click()]);
  assert.equal(response.status(), 200);
});

scenario(
  "a restart is shown, ridden out, and clears no form",
  { pages: THREE_PAGES },
  async ({ page, server, expecting }) => {
    await open(page, "/pages");
    await page.getByLabel("Name", { exact: true }).fill("half-typed");
    await expecting(/^Failed to load resource: net::ERR_/, async () => {
      await server.kill();
      await sees(page, /The server cannot be reached/);
      await server.start();
      await sees(page, "No transmitter yet");
    });
    await server.call("POST", "/v1/pages", { name: "afterwards", window: 16 });
    await sees(page, "afterwards");
    assert.equal(
      await page
        .locator("#alerts")
        .getByText(/reached/)
        .count(),
      0,
    );
    assert.equal(await page.locator(":focus").inputValue(), "half-typed");
  },
);

scenario("a hidden tab stops polling", {}, async ({ page }) => {
  await page.clock.install();
  await open(page, "/");
  const fetches = await page.evaluateHandle(() => {
    const [counter, original] = [{ count: 0 }, fetch];
    window.fetch = (...args) => (counter.count++, original(...args));
    Object.defineProperty(document, "hidden", { value: true, configurable: true });
    document.dispatchEvent(new Event("visibilitychange"));
    return counter;
  });
  await page.clock.runFor(60_000);
  assert.deepEqual(await fetches.jsonValue(), { count: 0 });
  await page.evaluate(() => delete document.hidden && document.dispatchEvent(new Event("visibilitychange")));
  assert.ok((await fetches.jsonValue()).count > 0);
});

for (const [name, setup] of [
  ["slots are too fast", { args: ["--slot-duration", "1ms"] }],
  ["motion is unwanted", { tab: { reducedMotion: "reduce" } }],
]) {
  scenario(`the timeline is still when ${name}`, { pages: THREE_PAGES, ...setup }, async ({ page }) => {
    await open(page, "/air?zoom=0");
    await page
      .getByTitle(/: news$/)
      .first()
      .waitFor();
    assert.equal(await page.evaluate(() => document.getAnimations().length), 0);
  });
}

scenario(
  "a name is text in every view, and fits a phone",
  { tab: { viewport: { width: 360, height: 740 } } },
  async ({ page, server, expecting }) => {
    async function check(within) {
      await sees(within, new RegExp(MARKUP.replace(/[()]/g, "\\$&")));
      assert.equal(await page.locator("main img, dialog img").count(), 0);
      assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
    }
    await server.call("POST", "/v1/pages", { name: "W".repeat(200), window: 2 });
    await open(page, "/pages");
    await register(page, MARKUP, "2");
    await check(card(page, "Register a page"));
    await check(card(page, "Live pages"));
    await expecting(refusal("409|422"), async () => {
      await register(page, MARKUP, "3");
      await check(page.locator("#name-error"));
      await open(page, `/plan?${new URLSearchParams({ list: `name,window\na,${MARKUP}` })}`);
      await check(page.locator("#list-error"));
    });
    await open(page, "/air?show=names");
    for (const part of [".lane", ".page-key"]) await check(page.locator(part));
    await open(page, "/channels/1");
    for (const part of ["Lace tree", "Cycle", "Live pages"]) await check(card(page, part));
    await button(page, `Retire ${MARKUP}`).click();
    await check(page.getByRole("dialog"));
    await button(page.getByRole("dialog"), "Retire").click();
    await check(page.getByRole("status").filter({ hasText: "Retired" }));
    const policy = (await fetch(server.url)).headers.get("content-security-policy");
    assert.match(policy, /^default-src 'none'; script-src 'self';.*require-trusted-types-for 'script'/);
  },
);

scenario("exported names are quoted, and are never formulas", {}, async ({ page, server }) => {
  const names = ["plain", 'a,"b"', "=1+1", "' @x", "-1", "'tis"];
  await server.call("POST", "/v1/pages/batch", { pages: names.map((name) => ({ name, window: 9 })) });
  const { pages } = await server.call("GET", "/v1/pages");
  await open(page, "/pages");
  const written = ["plain", '"a,""b"""', "'=1+1", "'' @x", "'-1", "'tis"];
  assert.deepEqual(await exported(page), [
    "name,window,channel,period,offset,slot_duration_us",
    ...written.map((name, index) => `${name},9,1,8,${pages[index].offset},100000`),
  ]);
});

scenario(
  "stored content runs no script, and has an origin of its own",
  { pages: THREE_PAGES },
  async ({ page, server, expecting }) => {
    const script = "<script>sessionStorage.setItem('ran', 'yes'); alert(1)</script>";
    for (const [type, content] of [
      ["text/html", `<p>stored</p>${script}`],
      ["image/svg+xml", `<svg xmlns="http://www.w3.org/2000/svg"><text y="20">stored</text>${script}</svg>`],
    ]) {
      await server.call("PUT", "/v1/pages/1/content", content, type);
      await expecting(/^Blocked script execution/, async () => {
        await page.goto("/v1/pages/1/content");
        assert.deepEqual(await page.evaluate(() => [origin, document.querySelector("p, text").textContent]), [
          "null",
          "stored",
        ]);
      });
      await open(page, "/");
      assert.equal(await page.evaluate(() => sessionStorage.getItem("ran")), null);
    }
  },
);

const LARGE = "name,window,count\nslow,32768,25000\nfast,16,4000\nneedle,100,1\n";

scenario("a large schedule is fetched and drawn in bounded parts", { pages: LARGE }, async ({ page, server }) => {
  assert.ok((await server.call("GET", "/v1/status")).channels > 200);
  for (const path of ["/", "/?channel=250", "/air", "/channels/1", "/pages", "/pages?search=needle"]) {
    await open(page, path);
    const { elements, sizes } = await page.evaluate(() => {
      const calls = performance.getEntriesByType("resource").filter(({ name }) => name.includes("/v1/"));
      // The first refresh ends where the second asks for the status.
      const end = calls.findIndex(({ name }, index) => index > 0 && name.endsWith("/status"));
      const sizes = calls.slice(0, end < 0 ? undefined : end).map((call) => call.decodedBodySize);
      return { elements: document.querySelectorAll("*").length, sizes };
    });
    const bytes = sizes.reduce((sum, size) => sum + size, 0);
    assert.ok(elements < 2000, `${path} drew ${elements} elements`);
    assert.ok(
      sizes.length > 1 && sizes.length <= 12 && bytes < 200_000,
      `${path} fetched ${bytes} bytes in ${sizes.length} requests`,
    );
  }
  await page.getByRole("row", { name: /needle/ }).waitFor();

  await open(page, "/pages?sort=window");
  await sees(page.locator("tbody tr").first(), /^fast/);
  await open(page, "/pages?search=needle");
  await page.getByRole("searchbox").fill("");
  await sees(page, "Showing 50 pages of 29,001");
  for (const [way, id] of [
    ["Next", "51"],
    ["Next", "101"],
    ["Previous", "51"],
  ]) {
    await link(page, way).click();
    await sees(page.locator("tbody tr:first-child .chip"), id);
  }

  await link(page, "Overview").click();
  await link(page, "Channels 221 to 240").click();
  await link(page, "Channel 230").click();
  await sees(card(page, "Cycle"), /repeats every 16 slots/);

  await link(page, "Pages").click();
  await page.route(/cursor=10000/, () => {}, { times: 1 });
  await Promise.all([page.waitForRequest(/cursor=10000/), button(page, "Export CSV").click()]);
  await sees(page, "10,000 pages so far…");
  await button(page, "Cancel export").click();
  await sees(page, "Export cancelled.");
  assert.equal(new Set(await exported(page)).size, 29_002);
});
