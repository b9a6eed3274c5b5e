//! `tom stub`: the standalone stub server, with WireMock's flags.

mod remote;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use clap::Args;
use futures::future::join_all;
use serde_json::json;

use crate::{
    Error, Json, Result,
    gateway::{init_logging, runtime, termination},
    observe::print_status,
    runtime::{cpu, tls},
    server,
    stub::{AdminAccess, DEFAULT_ENTRIES, Engine, Options, Root, StubHandler},
};

const DRAIN: Duration = Duration::from_secs(1);

#[derive(Args)]
pub(super) struct Arguments {
    #[command(subcommand)]
    command: Option<remote::Command>,
    /// The HTTP port; 0 picks a free one
    #[arg(long, default_value_t = 8080, global = true)]
    port: u16,
    /// Requires this login on the admin API, or sends it
    #[arg(long, value_name = "USER:PASSWORD", global = true, value_parser = login)]
    admin_api_basic_auth: Option<String>,
    /// The address to listen on
    #[arg(long, value_name = "IP", default_value = "127.0.0.1", value_parser = ip)]
    bind_address: IpAddr,
    /// The folder with mappings/, __files/ and fixtures/
    #[arg(long, value_name = "DIR", default_value = ".")]
    root_dir: PathBuf,
    /// Also serves HTTPS, with a self-signed certificate unless one is given
    #[arg(long, value_name = "PORT")]
    https_port: Option<u16>,
    /// The certificate chain for HTTPS, in PEM
    #[arg(long, value_name = "FILE", requires_all = ["https_key", "https_port"])]
    https_cert: Option<PathBuf>,
    /// Its private key, in PEM
    #[arg(long, value_name = "FILE", requires = "https_cert")]
    https_key: Option<PathBuf>,
    /// Requires client certificates signed by this CA, in PEM
    #[arg(long, value_name = "FILE", requires = "https_port")]
    https_client_ca: Option<PathBuf>,
    /// Serves only HTTPS
    #[arg(long, requires = "https_port")]
    disable_http: bool,
    /// Logs each request
    #[arg(long)]
    verbose: bool,
    /// Makes every response a template
    #[arg(long)]
    global_response_templating: bool,
    /// Proxies whatever no stub takes to this base URL
    #[arg(long, value_name = "URL")]
    proxy_all: Option<String>,
    /// Passes the client's Host on when proxying
    #[arg(long)]
    preserve_host_header: bool,
    /// Sends proxied requests through this HTTP proxy
    #[arg(long, value_name = "HOST:PORT")]
    proxy_via: Option<String>,
    /// Saves proxied traffic as mappings
    #[arg(long)]
    record_mappings: bool,
    /// The headers that recorded mappings match on
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    match_headers: Vec<String>,
    /// Keeps no journal of requests
    #[arg(long)]
    no_request_journal: bool,
    /// How many requests the journal keeps
    #[arg(long, value_name = "COUNT", default_value_t = DEFAULT_ENTRIES)]
    max_request_journal_entries: usize,
    /// The state that a scenario starts in; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    state: Vec<(String, String)>,
    /// WireMock's flags that change nothing here
    #[arg(long = "disable-banner", hide = true, action = clap::ArgAction::Count, aliases = [
        "local-response-templating", "disable-gzip", "disable-request-logging", "disable-extensions-scanning",
    ])]
    _ignored: u8,
    /// Java extensions, which cannot be loaded
    #[arg(long, hide = true)]
    extensions: Option<String>,
}

pub(super) fn run(arguments: Arguments) -> Result<()> {
    init_logging();
    if let Some(command) = &arguments.command {
        return runtime(1)?.block_on(remote::run(command, arguments.port, arguments.admin_api_basic_auth.as_deref()));
    }
    arguments.extensions.iter().for_each(|names| tracing::warn!("Java extensions are not supported: {names}"));
    if !arguments.root_dir.is_dir() && !arguments.record_mappings {
        print_status(format_args!("there is no folder {} yet, so no stubs are loaded", arguments.root_dir.display()));
    }
    let engine = Engine::open(Root::Folder(arguments.root_dir.clone()), options(&arguments)?)?;
    let runtime = runtime(cpu::cores())?;
    let served = runtime.block_on(serve(&arguments, engine));
    runtime.shutdown_background();
    served
}

fn options(arguments: &Arguments) -> Result<Options> {
    let proxy_all = arguments
        .proxy_all
        .iter()
        .map(|url| Json::from_value(&json!({ "priority": 10, "response": { "proxyBaseUrl": url } })));
    Ok(Options {
        is_standalone: true,
        always_templated: arguments.global_response_templating,
        max_journal_entries: if arguments.no_request_journal { 0 } else { arguments.max_request_journal_entries },
        preserve_host: arguments.preserve_host_header,
        proxy_via: arguments.proxy_via.clone(),
        record: arguments
            .record_mappings
            .then(|| arguments.match_headers.iter().map(|name| name.trim().into()).collect()),
        is_verbose: arguments.verbose,
        states: arguments.state.clone(),
        stubs: proxy_all.collect::<Result<_>>()?,
    })
}

async fn serve(arguments: &Arguments, engine: Arc<Engine>) -> Result<()> {
    let (terminated, mut serving) = (termination()?, Vec::new());
    let admin_access = AdminAccess {
        login: arguments.admin_api_basic_auth.clone(),
        is_loopback: arguments.bind_address.is_loopback(),
    };
    let https = arguments
        .https_port
        .map(|port| certificates(arguments).map(|tls| (port, Some(tls))))
        .transpose()
        .map_err(Error::config)?;
    for (port, tls) in https.into_iter().chain((!arguments.disable_http).then_some((arguments.port, None))) {
        let listener = server::bind(SocketAddr::new(arguments.bind_address, port))?;
        let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, listener.local_addr()?);
        let page = if cfg!(feature = "console") { format!("; edit them at {url}/__admin/ui") } else { String::new() };
        print_status(format_args!("{} stubs listening on {url}{page}", engine.stub_count()));
        let handler = Arc::new(StubHandler { engine: engine.clone(), admin_access: Some(admin_access.clone()), tls });
        serving.push(tokio::spawn(server::serve(listener, handler, engine.stop.clone())));
    }
    engine.stop.run_until_cancelled(terminated).await;
    engine.stop.cancel();
    _ = tokio::time::timeout(DRAIN, join_all(serving)).await;
    Ok(())
}

fn certificates(arguments: &Arguments) -> Result<Arc<rustls::ServerConfig>, String> {
    let identity = match arguments.https_cert.as_ref().zip(arguments.https_key.as_ref()) {
        Some((cert, key)) => tls::identity(cert, key)?,
        None => {
            let made = rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()])
                .map_err(|error| error.to_string())?;
            (vec![made.cert.der().clone()], made.signing_key.serialize_der().try_into()?)
        }
    };
    tls::server(identity, arguments.https_client_ca.as_deref())
}

fn ip(text: &str) -> Result<IpAddr, std::net::AddrParseError> {
    if text == "localhost" { Ok(Ipv4Addr::LOCALHOST.into()) } else { text.parse() }
}

fn pair(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(key, value)| (key.into(), value.into())).ok_or("expected KEY=VALUE")
}

fn login(text: &str) -> Result<String, &'static str> {
    text.contains(':').then(|| text.into()).ok_or("expected USER:PASSWORD")
}
