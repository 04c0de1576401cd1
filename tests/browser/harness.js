// A real server on a fresh database, and a tab of Chromium that fails its test on any console error.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { delimiter, join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

const BINARY = resolve(
  process.env.LACECAST_BIN ?? fileURLToPath(new URL("../../target/debug/lacecast", import.meta.url)),
);

export function launchBrowser() {
  const folders = process.env.PATH.split(delimiter);
  const onPath = ["chromium", "chromium-browser"].flatMap((name) => folders.map((folder) => join(folder, name)));
  const executablePath = process.env.CHROMIUM ?? onPath.find(existsSync);
  assert.ok(executablePath, "there is no chromium on PATH; install it, or name it in CHROMIUM");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** `pages` is the text of a page file, and `providers` that of a file of providers. */
export async function startServer({ pages, providers, args = [], env = {} } = {}) {
  assert.ok(existsSync(BINARY), `there is no ${BINARY}; run cargo build, or name the binary in LACECAST_BIN`);
  const folder = mkdtempSync(join(tmpdir(), "lacecast-browser-"));
  if (pages) writeFileSync(join(folder, "pages.csv"), pages);
  if (providers) {
    writeFileSync(join(folder, "providers.toml"), providers);
    args = [...args, "--providers", "providers.toml"];
  }
  let child;
  const clients = [];
  const server = {
    url: "",
    /** A second start takes the port of the first. */
    async start() {
      const setup = server.url
        ? ["--listen", new URL(server.url).host]
        : ["--listen", "127.0.0.1:0", ...(pages ? ["--pages", "pages.csv"] : [])];
      child = spawn(BINARY, ["serve", ...setup, ...args], { cwd: folder, env, stdio: ["ignore", "ignore", "pipe"] });
      server.url = await new Promise((listening, failed) => {
        const log = [];
        createInterface(child.stderr).on("line", (line) => {
          log.push(line);
          const url = /listening on (http:\/\/[\d.:]+)/.exec(line)?.[1];
          if (url) listening(url);
        });
        child.on("error", failed).on("close", () => failed(new Error(`the server stopped:\n${log.join("\n")}`)));
      });
    },
    async kill() {
      if (child.kill("SIGKILL")) await once(child, "close");
    },
    /** Runs a client command until the server is removed. */
    run(...args) {
      clients.push(spawn(BINARY, [...args, "--server", server.url], { env, stdio: "ignore" }));
      return clients.at(-1);
    },
    async remove() {
      for (const client of clients) client.kill("SIGKILL");
      await server.kill();
      rmSync(folder, { recursive: true });
    },
    async call(method, path, body, type = "application/json") {
      const response = await fetch(server.url + path, {
        method,
        body: typeof body === "object" ? JSON.stringify(body) : body,
        headers: {
          "content-type": type,
          ...(env.LACECAST_WRITE_TOKEN && { authorization: `Bearer ${env.LACECAST_WRITE_TOKEN}` }),
        },
      });
      assert.ok(response.ok, `${method} ${path} gave ${response.status}`);
      return response.json();
    },
  };
  await server.start();
  return server;
}

/** Runs `use` on a new tab, and then checks that it logged no error and asked nothing of another origin. */
export async function withTab(browser, server, options, use) {
  const context = await browser.newContext({ baseURL: server.url, viewport: { width: 1280, height: 900 }, ...options });
  context.setDefaultTimeout(15_000);
  const page = await context.newPage();
  const faults = [];
  page.on("console", (message) => message.type() === "error" && faults.push(message.text()));
  page.on("pageerror", (error) => faults.push(`uncaught: ${error.stack}`));
  page.on("dialog", (dialog) => (faults.push(`script ran: ${dialog.message()}`), dialog.dismiss()));
  page.on(
    "request",
    (request) => new URL(request.url()).origin === server.url || faults.push(`fetched ${request.url()}`),
  );

  /** Allows the lines matching `pattern` that the browser itself logs while `act` runs, and no others. */
  async function expecting(pattern, act) {
    const start = faults.length;
    await act();
    faults.push(...faults.splice(start).filter((fault) => !pattern.test(fault)));
  }
  try {
    await use({ page, expecting });
    assert.deepEqual(faults, []);
  } finally {
    await context.close();
  }
}
