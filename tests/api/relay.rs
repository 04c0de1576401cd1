//! A TCP relay on loopback that drops, delays and goes silent.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

#[derive(Default)]
struct Faults {
    /// These two end the connections that are open when they are cancelled.
    drop: CancellationToken,
    silence: CancellationToken,
    /// What a client sends with this text in it is held up this long.
    delay: Option<(&'static str, Duration)>,
    /// The next PostgreSQL Bind message with this text in it is its connection's last.
    cut_after_bind: Option<&'static str>,
    connections: usize,
    delayed: usize,
    /// All that clients have sent.
    requests: Vec<u8>,
}

pub struct Relay {
    pub address: String,
    faults: Arc<Mutex<Faults>>,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub async fn to(target: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let faults = Arc::<Mutex<Faults>>::default();
        let task = tokio::spawn(accept(listener, target.to_owned(), faults.clone()));
        Self {
            address,
            faults,
            _task: AbortOnDropHandle::new(task),
        }
    }

    pub fn drop_connections(&self) {
        std::mem::take(&mut self.faults.lock().unwrap().drop).cancel();
    }

    /// The open connections stay open on both sides, and carry nothing more. New ones work.
    pub fn silence_connections(&self) {
        std::mem::take(&mut self.faults.lock().unwrap().silence).cancel();
    }

    pub fn delay(&self, text: &'static str, by: Duration) {
        self.faults.lock().unwrap().delay = Some((text, by));
    }

    pub fn cut_after_bind(&self, text: &'static str) {
        self.faults.lock().unwrap().cut_after_bind = Some(text);
    }

    pub fn has_cut(&self) -> bool {
        self.faults.lock().unwrap().cut_after_bind.is_none()
    }

    pub fn connections(&self) -> usize {
        self.faults.lock().unwrap().connections
    }

    pub fn delayed(&self) -> usize {
        self.faults.lock().unwrap().delayed
    }

    /// How often clients have sent the text.
    pub fn count(&self, text: &str) -> usize {
        String::from_utf8_lossy(&self.faults.lock().unwrap().requests)
            .matches(text)
            .count()
    }
}

async fn accept(listener: TcpListener, target: String, faults: Arc<Mutex<Faults>>) {
    let mut connections = JoinSet::new();
    loop {
        let (client, _) = listener.accept().await.unwrap();
        faults.lock().unwrap().connections += 1;
        if let Ok(server) = TcpStream::connect(&target).await {
            connections.spawn(carry(client, server, faults.clone()));
        }
    }
}

async fn carry(mut client: TcpStream, mut server: TcpStream, faults: Arc<Mutex<Faults>>) {
    client.set_nodelay(true).unwrap();
    server.set_nodelay(true).unwrap();
    let dropped = faults.lock().unwrap().drop.clone();
    let silenced = faults.lock().unwrap().silence.child_token();
    let (mut from_client, mut to_client) = client.split();
    let (mut from_server, mut to_server) = server.split();
    let requests = async {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = from_client.read(&mut buffer).await {
            let (passed, delay) = judge(&buffer[..length], &mut faults.lock().unwrap());
            if let Some(delay) = delay {
                tokio::time::sleep(delay).await;
            }
            to_server.write_all(&buffer[..passed]).await.ok();
            if passed < length {
                silenced.cancel();
            }
        }
    };
    tokio::select! {
        biased;
        () = dropped.cancelled() => {}
        () = silenced.cancelled() => dropped.cancelled().await,
        () = requests => {}
        _ = tokio::io::copy(&mut from_server, &mut to_client) => {}
    }
}

/// How many of the bytes to pass on, and after what delay.
fn judge(bytes: &[u8], faults: &mut Faults) -> (usize, Option<Duration>) {
    let holds = |text: &str| {
        bytes
            .windows(text.len())
            .any(|part| part == text.as_bytes())
    };
    faults.requests.extend_from_slice(bytes);
    if bytes[0] == b'B' && faults.cut_after_bind.is_some_and(holds) {
        faults.cut_after_bind = None;
        let length = u32::from_be_bytes(bytes[1..5].try_into().unwrap());
        return (1 + length as usize, None);
    }
    match faults.delay {
        Some((text, delay)) if holds(text) => {
            faults.delayed += 1;
            (bytes.len(), Some(delay))
        }
        _ => (bytes.len(), None),
    }
}
