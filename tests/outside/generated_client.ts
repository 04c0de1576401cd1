// Uses the types that openapi-typescript makes from /openapi.json. generated_client.py compiles this file, and runs it
// with the server's base URLs as arguments.

import createClient from "openapi-fetch";
import type { paths } from "./schema.js";

declare const process: { argv: string[] };

function assertEqual(actual: unknown, expected: unknown) {
  const [got, wanted] = [JSON.stringify(actual), JSON.stringify(expected)];
  if (got !== wanted) throw new Error(`expected ${wanted}, got ${got}`);
}

for (const baseUrl of process.argv.slice(2)) {
  const client = createClient<paths>({ baseUrl });
  for (const name of ["100", "a/b", "/a//b/", "a%2Fb", "a?b#c"]) {
    const params = { path: { name } };
    const added = await client.PUT("/v1/names/{name}", { params, body: { window: 8 } });
    assertEqual([added.response.status, added.data?.name], [201, name]);

    const headers = { "Content-Type": "text/plain" };
    const stored = await client.PUT("/v1/contents/{name}", { params, headers, body: name, bodySerializer: String });
    assertEqual([stored.data?.id, stored.data?.content_version], [added.data?.id, 1]);

    const changed = await client.PUT("/v1/names/{name}", { params, body: { window: "2s" } });
    assertEqual([changed.response.status, changed.data?.replaces], [200, added.data?.id]);
    assertEqual((await client.GET("/v1/names/{name}", { params })).data?.window, 20);
    assertEqual((await client.GET("/v1/contents/{name}", { params, parseAs: "text" })).data, name);

    assertEqual((await client.DELETE("/v1/names/{name}", { params })).data?.id, changed.data?.id);
    assertEqual((await client.GET("/v1/names/{name}", { params })).error?.code, "unknown_page");
  }
}
