//! Starting the binary and talking to it.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use reqwest::header::HeaderMap;
use reqwest::{Method, RequestBuilder};
pub use rustix::process::Signal;
use rustix::process::{WaitId, WaitIdOptions, waitid};
pub use serde_json::{Value, json};

pub use crate::database::Database;

/// The binary, with none of the caller's settings.
pub fn lacecast(arguments: &[&str]) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_lacecast"));
    command
        .args(arguments)
        .env_clear()
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

/// `serve` on a free port. The arguments can override both.
pub fn serve(database: &Database, arguments: &[&str]) -> Command {
    let mut command = lacecast(&[&["serve"], arguments].concat());
    command
        .env("LACECAST_DATABASE", &database.location)
        .env("LACECAST_LISTEN", "127.0.0.1:0");
    command
}

pub struct Finished {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Finished {
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|_| panic!("{}{}", self.out, self.err))
    }

    #[track_caller]
    pub fn assert_fails(&self, code: i32, cause: &str) {
        assert!(
            self.code == Some(code) && self.err.contains(cause),
            "{:?}: {}",
            self.code,
            self.err
        );
    }
}

pub async fn finish(command: &mut Command, input: &str) -> Finished {
    let mut child = command.stdin(Stdio::piped()).spawn().unwrap();
    let input = input.to_owned();
    let output = tokio::task::spawn_blocking(move || {
        child.stdin.take().unwrap().write_all(input.as_bytes()).ok();
        child.wait_with_output().unwrap()
    });
    let output = output.await.unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished {
        code: output.status.code(),
        out: text(output.stdout),
        err: text(output.stderr),
    }
}

/// Checks that a server does not start, and says why. Returns its log.
pub async fn refused_start(command: &mut Command, cause: &str) -> String {
    let mut process = Process::start(command);
    let last_words = async || {
        Some(process.log()).filter(|log| log.contains("error: ") || log.contains("listening on"))
    };
    let log = eventually("it has started or failed", last_words).await;
    assert!(
        log.contains(cause) && !log.contains("listening on"),
        "{log}"
    );
    assert!(!process.ended().await.success());
    log
}

/// Polls until `check` gives something. The deadline is only there to end a test that would hang.
pub async fn eventually<T>(what: &str, mut check: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = check().await {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// A running process, killed when it is dropped.
pub struct Process {
    pub child: Child,
    log: Arc<Mutex<String>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.spawn().unwrap();
        let log = Arc::<Mutex<String>>::default();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let written = log.clone();
        std::thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .for_each(|line| *written.lock().unwrap() += &(line + "\n"))
        });
        Self { child, log }
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    /// Waits for the text in the log, and returns the word that follows it.
    pub async fn logged(&mut self, text: &str) -> String {
        eventually(text, async || {
            let found = self
                .log()
                .split_once(text)
                .map(|(_, rest)| rest.split([' ', '\n', '"']).next().unwrap().to_owned());
            assert!(
                found.is_some()
                    || self.child.try_wait().unwrap().is_none()
                    || self.log().is_empty(),
                "{}",
                self.log()
            );
            found
        })
        .await
    }

    pub fn pid(&self) -> rustix::process::Pid {
        rustix::process::Pid::from_child(&self.child)
    }

    /// The processor time that it has used, on Linux.
    pub fn cpu_seconds(&self) -> f64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id())).unwrap();
        let ticks = stat
            .split(' ')
            .skip(13)
            .take(2)
            .map(|ticks| ticks.parse::<f64>().unwrap());
        ticks.sum::<f64>() / 100.0
    }

    pub fn signal(&self, signal: Signal) {
        rustix::process::kill_process(self.pid(), signal).unwrap();
        // Its other threads run on until the one that takes the signal gets a core.
        if signal == Signal::STOP {
            waitid(WaitId::Pid(self.pid()), WaitIdOptions::STOPPED).unwrap();
        }
    }

    pub async fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.ended().await
    }

    /// Waits for the process to end.
    pub async fn ended(&mut self) -> ExitStatus {
        eventually("it has ended", async || self.child.try_wait().unwrap()).await
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub bytes: Vec<u8>,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Answer {
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.json);
        self.json
    }

    /// Checks that this is a problem document whose detail holds `cause`.
    #[track_caller]
    pub fn problem(self, status: u16, code: &str, cause: &str) -> Value {
        assert_eq!(
            (self.status, self.header("content-type")),
            (status, "application/problem+json"),
            "{}",
            self.json
        );
        assert_eq!(
            (&self.json["status"], &self.json["code"]),
            (&json!(status), &json!(code)),
            "{}",
            self.json
        );
        assert!(
            self.json["title"].is_string() && self.json["detail"].as_str().unwrap().contains(cause),
            "{}",
            self.json
        );
        assert_eq!(
            self.headers.contains_key("retry-after"),
            [429, 503].contains(&status)
        );
        self.json
    }
}

pub async fn try_send(request: RequestBuilder) -> reqwest::Result<Answer> {
    let response = request.send().await?;
    let status = response.status().as_u16();
    let headers = response.headers().clone();
    let bytes = response.bytes().await?;
    Ok(Answer {
        status,
        headers,
        json: serde_json::from_slice(&bytes).unwrap_or_default(),
        bytes: bytes.into(),
    })
}

pub async fn send(request: RequestBuilder) -> Answer {
    try_send(request).await.unwrap()
}

/// A client of one server.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    http: reqwest::Client,
    token: Option<String>,
}

impl Api {
    /// A client of the same server that sends this token with every request.
    pub fn with_token(&self, token: &str) -> Self {
        Self {
            token: Some(token.into()),
            ..self.clone()
        }
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.url));
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }

    pub async fn get(&self, path: &str) -> Answer {
        send(self.request(Method::GET, path)).await
    }

    pub async fn read(&self, path: &str) -> Value {
        self.get(path).await.expect(200)
    }

    pub fn posting(&self, path: &str, body: impl ToString) -> RequestBuilder {
        self.request(Method::POST, path)
            .header("content-type", "application/json")
            .body(body.to_string())
    }

    pub async fn post(&self, path: &str, body: impl ToString) -> Answer {
        send(self.posting(path, body)).await
    }

    pub async fn register(&self, name: &str, window: impl Into<Value>) -> Value {
        self.post("/v1/pages", json!({"name": name, "window": window.into()}))
            .await
            .expect(201)
    }

    pub async fn retire(&self, id: impl std::fmt::Display) -> Answer {
        send(self.request(Method::DELETE, &format!("/v1/pages/{id}"))).await
    }

    pub fn putting(
        &self,
        id: impl std::fmt::Display,
        content: impl Into<reqwest::Body>,
    ) -> RequestBuilder {
        self.request(Method::PUT, &format!("/v1/pages/{id}/content"))
            .body(content)
    }

    pub async fn status(&self, field: &str) -> u64 {
        number(&self.read("/v1/status").await[field])
    }

    /// The value of one series of `/metrics`.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let text = String::from_utf8(self.get("/metrics").await.bytes).unwrap();
        text.lines()
            .find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok())
    }

    pub async fn all_pages(&self) -> Vec<Value> {
        let mut pages = Vec::new();
        let mut cursor = json!("");
        while let Some(after) = cursor.as_str() {
            let mut list = self
                .read(&format!("/v1/pages?limit=10000&cursor={after}"))
                .await;
            pages.append(list["pages"].as_array_mut().unwrap());
            cursor = list["next_cursor"].take();
        }
        pages
    }

    /// The page of each of `count` slots.
    pub async fn pages_in(&self, channel: u64, from: u64, count: u64) -> Vec<Value> {
        column(
            &self
                .read(&format!(
                    "/v1/channels/{channel}/slots?from={from}&count={count}"
                ))
                .await["slots"],
            "page",
        )
    }

    pub async fn until_slot(&self, slot: u64) {
        eventually("the slot has come", async || {
            (self.status("current_slot").await >= slot).then_some(())
        })
        .await;
    }

    /// A client command, pointed at this server.
    pub fn command(&self, arguments: &[&str]) -> Command {
        lacecast(&[arguments, &["--server", &self.url]].concat())
    }

    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }
}

pub struct Server {
    pub process: Process,
    pub api: Api,
    _database: Option<Database>,
}

impl Server {
    /// On a database of its own.
    pub async fn new(arguments: &[&str]) -> Self {
        let database = Database::new().await;
        let mut server = Self::on(&database, arguments).await;
        server._database = Some(database);
        server
    }

    pub async fn on(database: &Database, arguments: &[&str]) -> Self {
        Self::start(&mut serve(database, arguments)).await
    }

    pub async fn start(command: &mut Command) -> Self {
        let mut process = Process::start(command);
        let http = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            // This only ends a test that would hang. The largest plans take minutes on a busy
            // machine.
            .timeout(Duration::from_secs(300))
            .build()
            .unwrap();
        let api = Api {
            url: process.logged("listening on ").await,
            http,
            token: None,
        };
        Self {
            process,
            api,
            _database: None,
        }
    }
}

impl std::ops::Deref for Server {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value
        .as_u64()
        .unwrap_or_else(|| panic!("{value} is not a number"))
}

/// One field of each object in an array.
pub fn column(objects: &Value, field: &str) -> Vec<Value> {
    objects
        .as_array()
        .unwrap()
        .iter()
        .map(|object| object[field].clone())
        .collect()
}

/// A batch of pages with these windows.
pub fn batch(prefix: &str, windows: impl IntoIterator<Item = u32>) -> Value {
    let pages = windows
        .into_iter()
        .enumerate()
        .map(|(index, window)| json!({"name": format!("{prefix}{index}"), "window": window}));
    json!({"pages": pages.collect::<Vec<_>>()})
}
