use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use clap::builder::{BoolishValueParser, RangedU64ValueParser};
use clap::{Args, value_parser};
use futures_util::{Stream, StreamExt};
use tokio::net::{TcpListener, TcpSocket};
use tokio_rustls::TlsAcceptor;

use crate::air::udp::resolve;
use crate::api::pages::OrderName;
use crate::cli::credentials::ServerCredentialFlags;
use crate::cli::database::DatabaseFlag;
use crate::cli::input::{self, BadInput};
use crate::cli::list_flags::ListFlags;
use crate::cli::process::{self, LogFlags};
use crate::cli::rule_flags::RuleFlags;
use crate::http::{self, Access, Server};
use crate::page_file::Options;
use crate::service::{self, Service, Sweeper, on_own_thread};
use crate::store::{self, Location, Purpose, Store};
use crate::units::{Micros, Rate, Size, SlotDuration};
use crate::{limits, uptime};

/// How much of the limit on open files is kept for other things than served connections: the
/// database, its log, and connections being refused.
const RESERVED_FILE_DESCRIPTORS: u64 = 256;

/// Run the service
///
/// A SQLite file that is missing is created. A flag beats its environment variable, which beats the
/// settings file. Tokens come from LACECAST_WRITE_TOKEN and LACECAST_READ_TOKEN, or from files.
/// SIGHUP reads the token files, the providers and the TLS certificate again.
#[derive(Args)]
pub struct ServeCommand {
    /// A TOML file of settings
    #[arg(long, env = "LACECAST_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The address to listen on
    #[arg(long, env = "LACECAST_LISTEN", default_value = "127.0.0.1:8080", value_name = "ADDRESS", value_parser = |text: &str| resolve(text, 8080))]
    listen: SocketAddr,
    #[command(flatten)]
    database: DatabaseFlag,
    /// From 1us to 1h; fixed when the database is made [default: the stored one, or 100ms]
    #[arg(long, env = "LACECAST_SLOT_DURATION", value_name = "DURATION")]
    slot_duration: Option<SlotDuration>,
    /// A channel's rate in bits of IP packets a second, such as 2Mbit: another way to give the slot
    /// duration
    #[arg(long, env = "LACECAST_RATE", conflicts_with = "slot_duration")]
    rate: Option<Rate>,
    /// The bytes of a file in one slot; fixed when the database is made [default: the stored one,
    /// or 1400]
    #[arg(long, env = "LACECAST_PART_SIZE", value_name = "BYTES", value_parser = input::parse_part_size)]
    part_size: Option<u16>,
    /// How far ahead slots are final, and so how soon a change takes effect
    #[arg(long, env = "LACECAST_LEAD", default_value = "500ms", value_name = "DURATION", value_parser = parse_lead)]
    lead: Micros,
    /// dynamic, tight, fixed:K or ladder:R1,R2,... [default: the stored one, or dynamic]
    #[arg(long, env = "LACECAST_POLICY")]
    policy: Option<String>,
    /// Refuse a page that needs more channels than this
    #[arg(long, env = "LACECAST_MAX_CHANNELS", value_name = "N", value_parser = value_parser!(u32).range(1..=i64::from(limits::CHANNELS)))]
    max_channels: Option<u32>,
    /// Delete retired pages, the records of old file versions and the audit log's entries after
    /// this long, such as 30d [default: keep them]
    #[arg(long, env = "LACECAST_KEEP_RETIRED", value_name = "DURATION")]
    keep_retired: Option<Micros>,
    /// Register this page file at start; safe to repeat
    #[arg(long, env = "LACECAST_PAGES", value_name = "FILE")]
    pages: Option<PathBuf>,
    /// The order in which --pages are placed
    #[arg(long, env = "LACECAST_ORDER", default_value = "given")]
    order: OrderName,

    #[command(flatten)]
    credentials: ServerCredentialFlags,
    /// Listen beyond loopback with no write token
    #[arg(long, env = "LACECAST_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new(), help_heading = "Access")]
    allow_anonymous: bool,
    /// A host name that requests with no token may use
    #[arg(
        long,
        env = "LACECAST_ALLOW_HOST",
        value_name = "NAME",
        value_delimiter = ',',
        help_heading = "Access"
    )]
    allow_host: Vec<String>,
    /// A web origin, such as https://example.org, whose pages may call the API
    #[arg(long, env = "LACECAST_CORS_ORIGIN", value_name = "ORIGIN", value_delimiter = ',', value_parser = parse_origin, help_heading = "Access")]
    cors_origin: Vec<String>,

    /// The most bytes of content in a page, up to 65000
    #[arg(long, env = "LACECAST_MAX_PAGE_SIZE", default_value_t = limits::DEFAULT_PAGE_SIZE, value_name = "BYTES", value_parser = up_to(limits::PAGE_SIZE), help_heading = "Limits")]
    max_page_size: usize,
    /// The most bytes in a file, up to 1GiB
    #[arg(long, env = "LACECAST_MAX_FILE_SIZE", default_value = "100MiB", value_name = "SIZE", value_parser = parse_max_file_size, help_heading = "Limits")]
    max_file_size: u64,
    /// The most pages that are not retired
    #[arg(long, env = "LACECAST_MAX_PAGES", default_value_t = limits::DEFAULT_PAGES, value_name = "N", value_parser = value_parser!(u64).range(1..=4_000_000_000), help_heading = "Limits")]
    max_pages: u64,
    /// The most open connections
    #[arg(long, env = "LACECAST_MAX_CONNECTIONS", default_value_t = limits::DEFAULT_CONNECTIONS, value_name = "N", value_parser = up_to(1_000_000), help_heading = "Limits")]
    max_connections: usize,
    /// The most streams and waiting requests
    #[arg(long, env = "LACECAST_MAX_STREAMS", default_value_t = limits::DEFAULT_STREAMS, value_name = "N", value_parser = up_to(1_000_000), help_heading = "Limits")]
    max_streams: usize,
    /// The threads that answer requests [default: one for each core but one, which is left to the
    /// writer]
    #[arg(long, env = "LACECAST_THREADS", value_name = "N", value_parser = up_to(limits::THREADS), help_heading = "Limits")]
    threads: Option<usize>,

    #[command(flatten)]
    rule_flags: RuleFlags,
    #[command(flatten)]
    list_flags: ListFlags,
    #[command(flatten, next_help_heading = "Logs")]
    pub logging: LogFlags,
}

/// The HTTP server's socket, certificate and settings, which are ready before the database opens.
struct Endpoint {
    http: http::Config,
    tls: Option<TlsAcceptor>,
    listener: TcpListener,
}

/// Returns a clap parser for a whole number from 1 to `most`.
fn up_to(most: usize) -> RangedU64ValueParser<usize> {
    (1..=most as u64).into()
}

/// Parses `--max-file-size`, such as `100MiB`, into bytes. Over 1 GiB is an error.
fn parse_max_file_size(text: &str) -> Result<u64, String> {
    match text.parse()? {
        Size(bytes @ ..=limits::FILE_SIZE) => Ok(bytes),
        _ => Err("a file can have 1GiB at most".into()),
    }
}

/// Parses `--lead`, how far ahead slots are final. Over 24 hours is an error.
fn parse_lead(text: &str) -> Result<Micros, String> {
    let lead: Micros = text.parse()?;
    if limits::LEAD < std::time::Duration::from(lead) {
        Err("the lead can be 24h at most".into())
    } else {
        Ok(lead)
    }
}

/// Parses `--cors-origin`, and returns it in the form that a browser sends in its `Origin` header.
fn parse_origin(text: &str) -> Result<String, &'static str> {
    let url = reqwest::Url::parse(text)
        .ok()
        .filter(|url| url.origin().is_tuple() && url.path() == "/");
    url.map(|url| url.origin().ascii_serialization())
        .ok_or("write a scheme, a host and perhaps a port, such as https://example.org")
}

impl ServeCommand {
    /// Returns how many threads answer requests: `--threads`, or else one fewer than the cores, and
    /// at least one. With a thread for every core, they would compete with the writer, the database
    /// and any transmitter on this machine, and keep handing requests to each other.
    pub fn request_threads(&self) -> usize {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        self.threads.unwrap_or((cores - 1).max(1))
    }

    /// Runs the server until Ctrl-C or SIGTERM. Every check that needs no database is made before
    /// the database is opened or created.
    pub async fn run(self) -> Result<()> {
        // A reload that is asked for while the database loads must not kill the server.
        let reloads = process::reload_signals()?;
        self.check_rule_flags()?;
        let location = self.database.location()?;
        let http = self.http_config()?;
        let config = service::Config {
            slot_duration: self.slot_duration,
            rate: self.rate,
            part_size: self.part_size,
            policy: self.policy.clone(),
            lead: self.lead.into(),
            max_channels: self.max_channels,
            max_pages: self.max_pages,
            max_retired_pages: limits::RETIRED_PAGES,
            providers: http.access.tokens.read().providers.clone(),
            uptime: uptime::now_us,
            boot: uptime::boot_id(),
        };
        if self.rate.is_some()
            && self
                .part_size
                .is_some_and(|part| self.max_page_size > part.into())
        {
            tracing::warn!(
                "a page with more content than --part-size takes its channel past --rate; lower --max-page-size to refuse such pages"
            );
        }
        if matches!(&location, Location::Sqlite(path) if !path.exists()) {
            let head = config
                .first_head(0)
                .map_err(|error| BadInput(format!("{error}")))?;
            // Check the page file first: a bad one must not leave behind a new database whose slot
            // duration is fixed. A pipe can be read only once, so it is not checked here.
            if let Some(path) = self.pages.as_deref().filter(|path| !input::is_pipe(path)) {
                input::parse_pages(path, &self.list_options(head.slot_duration))?;
            }
        }
        let address = self.listen;
        let endpoint = Endpoint {
            http,
            tls: self.credentials.tls()?,
            listener: bind(address).with_context(|| {
                format!("cannot listen on {address}; choose another address with --listen")
            })?,
        };

        let store = store::open(&location, Purpose::Serve).await?;
        let outcome = self
            .serve(store.clone(), &location, &config, endpoint, reloads)
            .await;
        tokio::time::timeout(limits::SHUTDOWN_TIME, store.close())
            .await
            .ok();
        outcome
    }

    /// Fails if `--on-channel` is above `--max-channels`. Warns if rules are given with no
    /// `--pages`, since they do not apply to pages that clients register.
    fn check_rule_flags(&self) -> Result<()> {
        if let (Some(channel), Some(limit)) = (self.rule_flags.on_channel, self.max_channels)
            && channel.0 > limit
        {
            bail!(BadInput(format!(
                "--on-channel {channel} is above --max-channels {limit}; choose a lower channel, or raise the limit"
            )));
        }
        if self.rule_flags.any_given() && self.pages.is_none() {
            tracing::warn!(
                "--min-period and --on-channel apply only to --pages, which is not given"
            );
        }
        Ok(())
    }

    /// Returns the options for reading `--pages`, for slots that last `slot`.
    fn list_options(&self, slot: SlotDuration) -> Options {
        Options {
            max_channels: self.max_channels,
            ..self.list_flags.options(&self.rule_flags, slot)
        }
    }

    /// Starts the service on an open store, registers `--pages`, and answers requests until a stop
    /// signal. Then waits for the last writes. Fails if the writer or the listener stops by itself.
    async fn serve(
        &self,
        store: Arc<dyn Store>,
        location: &Location,
        config: &service::Config,
        endpoint: Endpoint,
        reloads: impl Stream<Item = ()>,
    ) -> Result<()> {
        let (service, writer) = service::start(store, config)
            .await
            .with_context(|| format!("cannot start on database {location}"))?;
        let stop = process::stop_signal()?;
        let mut writer = on_own_thread("writer", writer.run())?;
        let sweeper = Sweeper::new(service.clone(), self.keep_retired.map(Into::into)).await;
        let sweeper = tokio::spawn(sweeper.run());
        let Endpoint {
            http,
            tls,
            listener,
        } = endpoint;
        let scheme = if tls.is_some() { "https" } else { "http" };
        let serving = async {
            if let Some(path) = &self.pages {
                let options = self.list_options(service.current.clock.slot_duration);
                register_at_start(&service, path, &options, self.order).await?;
            }
            warn_of_stored_overrides(&service);
            let server = Server::new(service.clone(), http, tls)?;
            let view = service.current.view();
            let slot_duration = service.current.clock.slot_duration;
            let policy = &view.state.schedule.policy;
            let pages = view.state.live_pages();
            let channels = view.state.schedule.channels();
            tracing::info!(database = %location, %policy, %slot_duration, pages, channels, "listening on {scheme}://{}", listener.local_addr()?);
            anyhow::Ok((server.clone(), tokio::spawn(server.run(listener))))
        };
        let mut server = serving.await;

        // A service whose writer has died must not go on looking healthy.
        if let Ok((server, listening)) = &mut server {
            tokio::select! {
                () = reloads.for_each(|()| self.credentials.reload(server)) => tracing::info!("the terminal is closed; shutting down"),
                () = stop => tracing::info!("shutting down"),
                _ = &mut writer => bail!("the writer has stopped"),
                outcome = listening => bail!("the listener has stopped: {outcome:?}"),
            }
        }
        sweeper.abort();
        service.stopping.cancel();
        let finished = tokio::time::timeout(limits::LAST_WRITES_TIME, writer).await;
        finished
            .ok()
            .and_then(Result::ok)
            .context("the last writes did not finish; none of them was acknowledged")?;
        Ok(server?.1.await?)
    }

    /// Builds the HTTP server's settings: reads the tokens, and raises the limit on open files to
    /// fit `--max-connections` if it can. Fails if other machines could write with no token, unless
    /// `--allow-anonymous` is given.
    fn http_config(&self) -> Result<http::Config> {
        let access = Access {
            tokens: self.credentials.tokens()?.into(),
            allow_anonymous: self.allow_anonymous,
            loopback: self.listen.ip().to_canonical().is_loopback(),
            allowed_hosts: self.allow_host.clone(),
            cors_origins: self.cors_origin.clone(),
        };
        if !access.loopback && access.tokens.read().write.is_empty() && !access.allow_anonymous {
            bail!(BadInput(format!(
                "anyone who can reach {} could change the schedule; set LACECAST_WRITE_TOKEN, or pass --allow-anonymous",
                self.listen
            )));
        }
        let wanted = self.max_connections as u64 + RESERVED_FILE_DESCRIPTORS;
        let files = rlimit::increase_nofile_limit(wanted)
            .unwrap_or(wanted)
            .min(wanted);
        let max_connections = files.saturating_sub(RESERVED_FILE_DESCRIPTORS).max(1) as usize;
        if max_connections < self.max_connections {
            tracing::warn!(
                "the limit on open files leaves room for {max_connections} connections only"
            );
        }
        Ok(http::Config {
            access,
            max_page_size: self.max_page_size,
            max_file_size: self.max_file_size,
            max_connections,
            max_streams: self.max_streams,
        })
    }
}

/// Warns where the stored state overrides a setting: slots that an earlier run made final well
/// beyond `--lead`, and more channels in use than `--max-channels`.
fn warn_of_stored_overrides(service: &Service) {
    let current = &service.current;
    let view = current.view();
    let wait = current.clock.slot_duration.times(
        view.final_through
            .0
            .saturating_sub(view.current_slot.0 + current.lead),
    );
    if wait > Micros(5_000_000) {
        tracing::warn!(
            "an earlier run called slots final for {} s beyond this lead; changes take effect after them",
            wait.0 / 1_000_000
        );
    }
    let channels = view.state.schedule.channels();
    if let Some(limit) = service.max_channels.filter(|limit| channels > *limit) {
        tracing::warn!(
            "{channels} channels are in use, over the limit of {limit}; they stay, and no more are opened"
        );
    }
}

/// Opens the TCP listener with a long backlog, because every transmitter reconnects at once after a
/// restart.
fn bind(address: SocketAddr) -> std::io::Result<TcpListener> {
    let socket = if address.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.set_reuseaddr(cfg!(unix))?;
    socket.bind(address)?;
    socket.listen(4_096)
}

/// Registers the page file of `--pages`. If that fails and the database already has a schedule, the
/// error is only logged: stored pages must go on air even if the file has broken, or conflicts with
/// later changes.
async fn register_at_start(
    service: &Service,
    path: &Path,
    options: &Options,
    order: OrderName,
) -> Result<()> {
    match register_file(service, path, options, order).await {
        Err(error) if service.current.view().state.schedule.channels() > 0 => {
            tracing::error!("{error:#}; serving the stored pages");
            Ok(())
        }
        outcome => outcome,
    }
}

/// Reads a page file and registers it with the service as one batch, so either all its pages are
/// registered or none. A rejection names the line at fault, if there is one.
async fn register_file(
    service: &Service,
    path: &Path,
    options: &Options,
    order: OrderName,
) -> Result<()> {
    let file = input::read_pages(path, options)?;
    let (lines, pages): (Vec<_>, Vec<_>) = file.pages().unzip();
    drop(file);
    let name = path.display();
    match service.register(pages, order.into()).await {
        Ok(registered) => {
            tracing::info!(
                pages = lines.len(),
                new = registered.value.created,
                "registered {name}"
            );
            Ok(())
        }
        Err(rejection) => {
            let context = match rejection.index() {
                Some(index) => format!("{name} was not registered: line {}", lines[index]),
                None => format!("{name} was not registered"),
            };
            Err(anyhow::Error::new(rejection).context(context))
        }
    }
}
