//! The simulated network between a transmitter and the server.

use axum::body::Body;
use http_body_util::BodyExt;
use tokio::sync::Notify;

use super::*;
use crate::air::transmit::servers::ChangeSource;
use crate::api::changes::{ChangeList, ChangesQuery};
use crate::client;
use crate::http::Pipeline;

/// The state of the simulated link from a transmitter to the server.
#[derive(Clone, Default)]
pub enum Reach {
    /// Requests fail at once, as when the server is down.
    #[default]
    Refused,
    /// Requests get no answer, and time out.
    Silent,
    /// Requests reach this server's real HTTP pipeline.
    Open(Arc<Pipeline>),
}

/// A simulated network that carries a transmitter's requests for changes to the server, without
/// sockets. Clones share one link, which a test breaks and restores with `set`.
#[derive(Clone, Default)]
pub struct Network {
    pub reach: Arc<Mutex<Reach>>,
    /// Notified when the link changes, to make the requests under way fail.
    pub cut: Arc<Notify>,
    /// The number of requests that the transmitter has made.
    pub requests: Arc<Mutex<u64>>,
}

impl Network {
    /// Changes the state of the link, fails the requests under way, and returns the old state.
    pub fn set(&self, reach: Reach) -> Reach {
        self.cut.notify_waiters();
        std::mem::replace(&mut *self.reach.lock(), reach)
    }
}

impl ChangeSource for Network {
    fn address(&self) -> &str {
        "simulated"
    }

    async fn changes(
        &self,
        query: &ChangesQuery,
        patience: Duration,
    ) -> client::Result<ChangeList> {
        *self.requests.lock() += 1;
        let lost = || client::Error::Unreachable {
            server: "simulated".into(),
            cause: "no answer".into(),
        };
        let reach = self.reach.lock().clone();
        let exchange = async {
            let pipeline = match reach {
                Reach::Refused => return Err(lost()),
                Reach::Silent => std::future::pending().await,
                Reach::Open(pipeline) => pipeline,
            };
            // A small limit, so that snapshots take several.
            let query = serde_urlencoded::to_string(ChangesQuery {
                limit: Some(5),
                ..query.clone()
            })
            .unwrap();
            let request = axum::http::Request::get(format!("/v1/changes?{query}"))
                .body(Body::empty())
                .unwrap();
            sleep(Duration::from_millis(1)).await;
            let (head, body) = pipeline.answer(request).await.into_parts();
            let bytes = body.collect().await.unwrap().to_bytes();
            sleep(Duration::from_millis(1)).await;
            match head.status.is_success() {
                true => Ok(serde_json::from_slice(&bytes).unwrap()),
                false => Err(client::Error::Refused(
                    serde_json::from_slice(&bytes).unwrap(),
                )),
            }
        };
        tokio::select! {
            biased;
            () = self.cut.notified() => Err(lost()),
            answer = timeout(patience, exchange) => answer.unwrap_or_else(|_| Err(lost())),
        }
    }
}
