//! Who is behind a request, for the audit log and the server's log.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use super::app::App;
use crate::service::Service;
use crate::store::Caller;

/// The address at the other end of a request's connection. Only a request whose method can change
/// something has this extension.
#[derive(Clone, Copy)]
pub struct ClientAddress(pub IpAddr);

/// Extracts a handle on the service whose changes are ascribed to the request's caller.
pub struct CallerService(pub Service);

impl FromRequestParts<Arc<App>> for CallerService {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Infallible> {
        Ok(Self(
            app.service.on_behalf_of(Caller {
                name: app.config.access.writer_name().into(),
                address: parts
                    .extensions
                    .get()
                    .map(|ClientAddress(address)| *address),
            }),
        ))
    }
}
