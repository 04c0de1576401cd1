// Names that look like an id or like part of a URL, in the dashboard.

import assert from "node:assert/strict";
import { button, card, open, scenario, sees } from "./scenario.js";

scenario("a page with any name is registered, changed and retired", {}, async ({ page, server }) => {
  const bystander = await server.call("POST", "/v1/pages", { name: "bystander", window: 64 });
  const listed = async (name) => (await server.call("GET", `/v1/pages?${new URLSearchParams({ name })}`)).pages[0];
  for (const name of ["1", "a/b", "..", ".", "a%2Fb", "a?b#c", "/a/"]) {
    await open(page, "/pages");
    await page.getByLabel("Name", { exact: true }).fill(name);
    await page.getByLabel("Window").fill("1s");
    await button(page, "Register").click();
    await sees(page, /^Registered /);

    await open(page, `/pages/${(await listed(name)).id}`);
    await page.getByLabel("Content", { exact: true }).fill(name);
    await button(page, "Save content").click();
    await sees(page, "Saved as version 1.");
    await page.getByLabel("New window").fill("3s");
    await button(page, "Change window").click();
    await sees(card(page, "Window"), /^3\ss$/);
    const { window, content_version } = await listed(name);
    assert.deepEqual([window, content_version], [30, 1], name);

    await button(page, "Retire now").click();
    await button(page, "Retire").click();
    await sees(page, /^Retired /);
  }
  assert.deepEqual((await server.call("GET", "/v1/pages")).pages, [bystander]);
});
