//! A builder for axum's `Router` that takes no route without the access that the route needs.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::http::header::ALLOW;
use axum::http::{Method, StatusCode};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, any, get};
use utoipa::openapi::{OpenApi, PathItem};
use utoipa_axum::router::{OpenApiRouter, UtoipaMethodRouter};

use super::access::Need;
use super::app::{App, AppState};
use super::{body, guard};
use crate::api::problem::Problem;
use crate::text::quoted;

/// Collects the routes, their OpenAPI descriptions and the access that each needs.
///
/// Add routes with `route` and `undocumented_get`, which both take a [`Need`] and put the handler
/// behind [`guard::run`]. Then call `into_router`. There is no other way to add a route, so one
/// that declares no access does not compile.
pub struct RouteTable {
    app: Arc<App>,
    router: OpenApiRouter<Arc<App>>,
    /// The declarations so far, by path template, such as `/v1/pages/{id}`.
    paths: BTreeMap<String, DeclaredPath>,
}

/// The methods that one path template takes, and the access that each needs.
#[derive(Default)]
struct DeclaredPath {
    /// The path's `route` label in logs and metrics.
    label: String,
    /// The access for each method, by the method's name in upper case.
    needs: BTreeMap<&'static str, Need>,
}

/// The state of the middleware `guard_route`: the arguments of [`guard::run`] for one route.
struct RouteGuard {
    app: Arc<App>,
    label: String,
    need: Need,
}

impl RouteTable {
    /// Starts a table with no routes. Their descriptions will be added to `document`.
    pub fn new(app: Arc<App>, document: OpenApi) -> Self {
        Self {
            app,
            router: OpenApiRouter::with_openapi(document),
            paths: BTreeMap::new(),
        }
    }

    /// Adds `routes!(handler)` at the method and path that its `#[utoipa::path]` gives, for callers
    /// who have the access in `need`.
    pub fn route(mut self, need: Need, route: UtoipaMethodRouter<Arc<App>>) -> Self {
        let (schemas, paths, mut handlers) = route;
        for (template, item) in &paths.paths {
            handlers = self.declare(need, template, template, methods_of(item), handlers);
        }
        self.router = self.router.routes((schemas, paths, handlers));
        self
    }

    /// Adds a GET route that the OpenAPI document leaves out, such as a static file. `label` names
    /// the route in logs and metrics.
    pub fn undocumented_get<T: 'static>(
        mut self,
        need: Need,
        path: &str,
        label: &str,
        handler: impl Handler<T, Arc<App>>,
    ) -> Self {
        let handlers = self.declare(need, path, label, ["GET"], get(handler));
        self.router = self.router.route(path, handlers);
        self
    }

    /// Returns the OpenAPI document of the routes added so far.
    pub fn document(&self) -> &OpenApi {
        self.router.get_openapi()
    }

    /// Returns the access that a route declared, or `None` if there is no such route. `method` is
    /// in upper case.
    pub fn need_of(&self, method: &str, template: &str) -> Option<Need> {
        self.paths.get(template)?.needs.get(method).copied()
    }

    /// Finishes the router, adding the responses to wrong methods and unknown paths.
    pub fn into_router(self) -> Router {
        let mut router = Router::from(self.router);
        for (template, path) in self.paths {
            let path = Arc::new(path);
            let refuse = async move |State(app): AppState, request: Request| {
                let need = path.need_for_other_method(request.method());
                let refuse = |request| ready(path.method_not_allowed(&request));
                guard::run(&app, &path.label, need, request, refuse).await
            };
            // With `method_not_allowed_fallback`, axum would add `Allow` to a 401 or a 403 too.
            router = router.route(&template, any(refuse));
        }
        router.fallback(unknown_route).with_state(self.app)
    }

    /// Records that `methods` of a path need `need`, and returns `handlers` behind that check.
    fn declare(
        &mut self,
        need: Need,
        template: &str,
        label: &str,
        methods: impl IntoIterator<Item = &'static str>,
        handlers: MethodRouter<Arc<App>>,
    ) -> MethodRouter<Arc<App>> {
        let path = self.paths.entry(template.into()).or_default();
        path.label = label.into();
        path.needs
            .extend(methods.into_iter().map(|method| (method, need)));
        let state = Arc::new(RouteGuard {
            app: self.app.clone(),
            label: label.into(),
            need,
        });
        handlers.route_layer(from_fn_with_state(state, guard_route))
    }
}

impl DeclaredPath {
    /// Returns the access that a caller needs to be told that this path does not take `method`. A
    /// public path tells anyone. Otherwise POST, PUT and DELETE need as much as the path's own
    /// routes with such methods, or write access if it has none, and other methods need read
    /// access.
    fn need_for_other_method(&self, method: &Method) -> Need {
        let can_change = |method: &str| matches!(method, "POST" | "PUT" | "DELETE");
        if self.needs.values().max() == Some(&Need::Nothing) {
            Need::Nothing
        } else if can_change(method.as_str()) {
            let changes = self.needs.iter().filter(|(method, _)| can_change(method));
            changes.map(|(_, need)| *need).max().unwrap_or(Need::Write)
        } else {
            Need::Read
        }
    }

    /// Builds the 405 response, whose `Allow` header lists the methods that this path takes.
    fn method_not_allowed(&self, request: &Request) -> Response {
        let detail = format!(
            "{} does not take {}; the Allow header lists what it takes",
            quoted(request.uri().path()),
            quoted(request.method().as_str())
        );
        let methods = self.needs.keys().map(|method| match *method {
            "GET" => "GET,HEAD",
            method => method,
        });
        let allow = methods.collect::<Vec<_>>().join(",");
        let problem = Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail);
        ([(ALLOW, allow)], problem).into_response()
    }
}

/// Lists the methods, in upper case, for which an OpenAPI path has an operation.
fn methods_of(item: &PathItem) -> impl Iterator<Item = &'static str> {
    let operations = [
        ("DELETE", &item.delete),
        ("GET", &item.get),
        ("PATCH", &item.patch),
        ("POST", &item.post),
        ("PUT", &item.put),
    ];
    operations
        .into_iter()
        .filter_map(|(method, operation)| operation.is_some().then_some(method))
}

/// The middleware of every route. Runs the handler inside [`guard::run`], unless the request has a
/// body whose length cannot be known.
async fn guard_route(
    State(route): State<Arc<RouteGuard>>,
    request: Request,
    next: Next,
) -> Response {
    let handler = |request: Request| async {
        body::require_length(&request)?;
        Ok::<_, Problem>(next.run(request).await)
    };
    guard::run(&route.app, &route.label, route.need, request, handler).await
}

/// Answers 404 for a path that no route has, after the same access check as for a wrong method.
async fn unknown_route(State(app): AppState, request: Request) -> Response {
    let need = DeclaredPath::default().need_for_other_method(request.method());
    let refuse = |request: Request| {
        let path = quoted(request.uri().path());
        let detail = format!("there is nothing at {path}; /docs lists the routes");
        ready(Problem::not_found("unknown_route", detail))
    };
    guard::run(&app, "unknown", need, request, refuse).await
}
