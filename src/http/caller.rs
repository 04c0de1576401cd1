//! Who is behind a request, for the checks of providers, the audit log and the server's log.

use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use super::app::App;
use crate::providers::Provider;
use crate::service::Service;
use crate::store::Caller;

/// The address at the other end of a request's connection. Only a request whose method can change
/// something has this extension.
#[derive(Clone, Copy)]
pub struct ClientAddress(pub IpAddr);

/// Extracts a handle on the service that acts for the request's caller.
pub struct CallerService(pub Service);

impl CallerService {
    pub fn of(parts: &Parts, app: &App) -> Self {
        // `guard::run` adds this extension to a request that has a provider's token.
        let provider = parts.extensions.get::<Arc<Provider>>().cloned();
        let name = match &provider {
            Some(provider) => provider.name.clone(),
            None => app.config.access.writer_name().into(),
        };
        let address = parts.extensions.get().map(|ClientAddress(it)| *it);
        Self(app.service.on_behalf_of(Caller {
            name,
            address,
            provider,
        }))
    }
}

impl FromRequestParts<Arc<App>> for CallerService {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Infallible> {
        Ok(Self::of(parts, app))
    }
}
