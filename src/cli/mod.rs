//! The command line.

mod check;
mod contract;
#[cfg(feature = "stubs")]
mod demo;
mod destination;
mod explain;
mod import;
mod openapi;
mod report;
mod schema;
mod spec;
#[cfg(feature = "stubs")]
mod stub;
mod test;

use std::{
    io::Write,
    net::SocketAddr,
    path::{Path, PathBuf},
    process::ExitCode,
};

use clap::{Args, CommandFactory, Parser, Subcommand};

use crate::{Builder, Error, Result, config, gateway::Reloads, observe::Sink};

const DEFAULT_CONFIG: &str = "gateway.toml";

/// A parallel fan-out API gateway.
#[derive(Parser)]
#[command(
    name = "tom",
    version = env!("TOM_VERSION"),
    after_help = "BOBS=present tells each request's story on stdout. RUST_LOG sets what stderr gets."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Runs the gateway
    Serve(Serve),
    /// Runs an example with its upstreams built in
    #[cfg(feature = "stubs")]
    Demo {
        /// Where to listen [default: 127.0.0.1:8080]
        #[arg(long, value_name = "ADDR", value_parser = address)]
        listen: Option<SocketAddr>,
    },
    /// Writes a commented starter gateway.toml, and a test file beside it
    Init(ConfigFile),
    /// Reports every mistake in the config, and warns of what is surely not meant
    Check {
        #[command(flatten)]
        file: ConfigFile,
        /// Fails on a warning too
        #[arg(long)]
        strict: bool,
    },
    /// Runs requests against given upstream answers, with no network
    Test {
        #[command(flatten)]
        file: ConfigFile,
        #[command(flatten)]
        arguments: test::Arguments,
    },
    /// Prints a gateway.toml that is made from another tool's file
    #[command(subcommand)]
    Import(import::Format),
    /// Prints the gateway's own routes as OpenAPI 3.1
    Openapi(ConfigFile),
    /// Shows the merger, adapters and URLs for a request, and sends nothing
    Explain(Explain),
    /// Runs a WireMock-compatible stub server, or controls one
    #[cfg(feature = "stubs")]
    Stub(Box<stub::Arguments>),
    /// Prints the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigFile {
    /// The config file [default: gateway.toml]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Args)]
struct Serve {
    #[command(flatten)]
    file: ConfigFile,
    /// Where to listen, in place of server.listen
    #[arg(long, value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Reloads when the config or a certificate changes
    #[arg(long)]
    watch: bool,
    /// Saves each upstream's traffic as stubs
    #[cfg(feature = "stubs")]
    #[arg(long, value_name = "DIR", conflicts_with = "replay")]
    record: Option<PathBuf>,
    /// Answers from a recording, and calls no upstream
    #[cfg(feature = "stubs")]
    #[arg(long, value_name = "DIR")]
    replay: Option<PathBuf>,
}

#[derive(Args)]
struct Explain {
    #[command(flatten)]
    file: ConfigFile,
    /// Such as GET
    method: String,
    /// Such as /profile/1?full=1
    path: String,
    /// A header of the request, as "Name: value"
    #[arg(long = "header", short = 'H', value_name = "HEADER")]
    headers: Vec<String>,
    /// The body of the request
    #[arg(long, value_name = "TEXT")]
    body: Option<String>,
    /// The caller's claims, which stand for a token that has been verified
    #[arg(long, value_name = "JSON")]
    jwt: Option<String>,
}

impl Builder {
    /// Runs the whole `tom` command line, with this builder's adapters, mergers and kinds.
    ///
    /// ```no_run
    /// fn main() -> std::process::ExitCode {
    ///     tom::Gateway::builder().run_cli()
    /// }
    /// ```
    pub fn run_cli(self) -> ExitCode {
        #[cfg(feature = "stubs")]
        let arguments = stub::with_environment();
        #[cfg(not(feature = "stubs"))]
        let arguments = std::env::args_os();
        let result = match Cli::parse_from(arguments).command {
            Command::Serve(arguments) => serve(self, arguments),
            #[cfg(feature = "stubs")]
            Command::Demo { listen } => demo::run(listen),
            Command::Init(file) => init(file.config.as_deref().unwrap_or(DEFAULT_CONFIG.as_ref())),
            Command::Check { file, strict } => file.give_to(self).and_then(|builder| check::run(&builder, strict)),
            Command::Test { file, arguments } => file.give_to(self).and_then(|builder| test::run(builder, arguments)),
            Command::Import(format) => import::run(format),
            Command::Openapi(file) => file.give_to(self).and_then(|builder| openapi::run(&builder)),
            Command::Explain(arguments) => {
                arguments.file.give_to(self).and_then(|builder| explain::run(&builder, &arguments))
            }
            #[cfg(feature = "stubs")]
            Command::Stub(arguments) => stub::run(*arguments),
            Command::Completions { shell } => completions(shell),
        };
        Sink::flush_all();
        let Err(error) = result else { return ExitCode::SUCCESS };
        report::errors(&error);
        ExitCode::FAILURE
    }
}

impl ConfigFile {
    /// A program with mergers or a config of its own needs no file.
    fn give_to(&self, builder: Builder) -> Result<Builder> {
        match &self.config {
            Some(path) => Ok(builder.config_file(path)),
            None if builder.definition.origin.is_some() => Ok(builder),
            None if Path::new(DEFAULT_CONFIG).exists() => Ok(builder.config_file(DEFAULT_CONFIG)),
            None if !builder.definition.mergers.is_empty() => Ok(builder),
            None => {
                Err(Error::config("there is no gateway.toml here; `tom init` writes one, and --config names another"))
            }
        }
    }
}

fn serve(builder: Builder, arguments: Serve) -> Result<()> {
    let mut builder = arguments.file.give_to(builder)?;
    builder.definition.listen = arguments.listen.or(builder.definition.listen);
    #[cfg(feature = "stubs")]
    {
        let stubbed_upstreams =
            crate::stub::StubbedUpstreams { record: arguments.record, replay: arguments.replay, ..Default::default() };
        builder.definition.stub_provider = Some(Box::new(stubbed_upstreams));
    }
    let reloads = if arguments.watch { Reloads::OnChangeToo } else { Reloads::OnHangup };
    builder.run_with(reloads, |_, _| {})
}

fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "tom", &mut script);
    print(String::from_utf8(script).map_err(Error::other)?);
    Ok(())
}

fn init(path: &Path) -> Result<()> {
    let tests = test::file_beside(path);
    create(path, include_bytes!("../../config/gateway.toml"))?;
    print(format_args!("wrote {}; `tom serve` runs it\n", path.display()));
    match create(&tests, include_bytes!("../../config/gateway.test.toml")) {
        Ok(()) => print(format_args!("wrote {}; `tom test` runs it\n", tests.display())),
        Err(error) => report::warning(&error),
    }
    Ok(())
}

fn create(path: &Path, content: &[u8]) -> Result<()> {
    std::fs::File::create_new(path).and_then(|mut file| file.write_all(content)).map_err(|cause| match cause.kind() {
        std::io::ErrorKind::AlreadyExists => {
            Error::config(format!("{} exists already, and is left as it is", path.display()))
        }
        _ => Error::config(format!("cannot write {}: {cause}", path.display())),
    })
}

/// Unlike `print!`, this does not panic when the reader has gone.
fn print(text: impl std::fmt::Display) {
    _ = write!(std::io::stdout(), "{text}");
}

fn header(text: &str) -> Result<(&str, &str)> {
    let (name, value) =
        text.split_once(':').ok_or_else(|| Error::config(format!("`{text}` is not \"Name: value\"")))?;
    Ok((name.trim(), value.trim()))
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    config::listen_address(text).ok_or("expected an address and port such as 127.0.0.1:8080")
}
