//! From a request's path and method to its handler.
//!
//! The pipeline needs a request's route first, for access and metrics. axum's `Router` would look it
//! up again, and copy its parameters, for every slot that is served.

use std::sync::Arc;

use axum::extract::Request;
use axum::http::header::ALLOW;
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::future::{self, BoxFuture};

use super::access::Need;
use super::app::App;
use super::body;
use crate::api::problem::Problem;
use crate::text::quoted;

/// An answer that is being made.
pub type Answering<'a> = BoxFuture<'a, Response>;

pub type Handler = Box<dyn Fn(Request, Arc<App>) -> Answering<'static> + Send + Sync>;

/// Takes any function that axum would.
pub fn handler<H, Extractors>(function: H) -> Handler
where
    H: axum::handler::Handler<Extractors, Arc<App>, Future = Answering<'static>>,
{
    Box::new(move |request, app| function.clone().call(request, app))
}

pub fn at_once(answer: impl IntoResponse) -> Answering<'static> {
    Box::pin(future::ready(answer.into_response()))
}

/// What is served at the paths of one template.
pub struct Route {
    /// Its name in logs and metrics.
    pub label: String,
    pub need: Need,
    pub handlers: Vec<(Method, Handler)>,
}

impl Route {
    /// HEAD is answered as GET is, and hyper leaves the body out.
    pub fn answer(&self, request: Request, app: &Arc<App>) -> Answering<'static> {
        let method = match request.method() {
            &Method::HEAD => &Method::GET,
            method => method,
        };
        let Some((_, handler)) = self.handlers.iter().find(|(taken, _)| taken == method) else {
            return at_once(self.refuse(&request));
        };
        match body::require_length(&request) {
            Ok(()) => handler(request, app.clone()),
            Err(problem) => at_once(problem),
        }
    }

    fn refuse(&self, request: &Request) -> Response {
        let path = quoted(request.uri().path());
        if self.handlers.is_empty() {
            let detail = format!("there is nothing at {path}; /docs lists the routes");
            return Problem::not_found("unknown_route", detail).into_response();
        }
        let detail = format!(
            "{path} does not take {}; the Allow header lists what it takes",
            quoted(request.method().as_str())
        );
        let methods = self.handlers.iter().map(|(method, _)| match method {
            &Method::GET => "GET,HEAD",
            method => method.as_str(),
        });
        let allow = methods.collect::<Vec<_>>().join(",");
        let problem = Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", detail);
        ([(ALLOW, allow)], problem).into_response()
    }
}

pub struct Router {
    routes: matchit::Router<Route>,
    /// For every other path.
    unknown: Route,
}

impl Router {
    pub fn new(by_template: Vec<(String, Route)>) -> Result<Self, matchit::InsertError> {
        let mut routes = matchit::Router::new();
        for (template, route) in by_template {
            routes.insert(template, route)?;
        }
        let unknown = Route {
            label: "unknown".into(),
            need: Need::Write,
            handlers: Vec::new(),
        };
        Ok(Self { routes, unknown })
    }

    pub fn find(&self, path: &str) -> &Route {
        self.routes
            .at(path)
            .map_or(&self.unknown, |found| found.value)
    }
}
