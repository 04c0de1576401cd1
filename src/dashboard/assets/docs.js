// The API viewer. It fetches the OpenAPI document itself, so that it can ask for a token.

import { explain, get } from "./api.js";
import { find, h } from "./dom.js";
import { storedToken } from "./token.js";

// Swagger UI has dark styles, and leaves turning them on to the page.
const dark = matchMedia("(prefers-color-scheme: dark)");
const followSystem = () => document.documentElement.classList.toggle("dark-mode", dark.matches);
dark.onchange = followSystem;
followSystem();

const domNode = find("main");
try {
  Reflect.get(
    window,
    "SwaggerUIBundle",
  )({
    domNode,
    // "Try it out" calls the server that gave this page, under whatever prefix a proxy adds.
    spec: { ...(await get("openapi.json")), servers: [{ url: new URL(".", location.href).href.slice(0, -1) }] },
    validatorUrl: null,
    deepLinking: true,
    /** @param {{headers: Record<string, string>}} request */
    requestInterceptor(request) {
      if (storedToken()) request.headers.Authorization ??= `Bearer ${storedToken()}`;
      return request;
    },
  });
} catch (error) {
  domNode.append(h("p", { role: "alert" }, `${explain(error)} Reload to try again.`));
}
