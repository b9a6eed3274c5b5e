//! Processes, upstreams and certificates for the tests.

mod http;
pub(crate) mod issuer;
pub(crate) mod tls;
mod token;

use std::{
    fs::{self, File},
    net::{SocketAddr, TcpListener, TcpStream},
    path::Path,
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU16, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

pub(crate) use serde_json::{Value, json};
use tempfile::TempDir;
pub(crate) use tom::stub::{Fault, Stub, StubServer};

pub(crate) use self::{
    http::{Endpoint, Reply},
    token::{SECRET, Signer},
};

pub(crate) const PROXY: &str = "[mergers.all]\nroute = '^/'\nkind = 'only'\nadapters.up.host = '${UP}'\n";
/// Longer than any test waits, for an upstream that must not be waited for.
pub(crate) const FOREVER: Duration = Duration::from_secs(120);

pub(crate) fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

#[track_caller]
pub(crate) fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed().as_secs() < 30, "never happened: {what}");
        std::thread::sleep(ms(10));
    }
}

pub(crate) fn together<T: Send>(count: usize, job: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let job = &job;
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || job(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// A free port from below the range that the system hands out, so that no other test is given it meanwhile.
/// It is not bound to find out, since a process that another test is starting would hold that listener for a moment.
pub(crate) fn free_address() -> SocketAddr {
    static NEXT: LazyLock<AtomicU16> = LazyLock::new(|| fastrand::u16(20_000..31_000).into());
    let addresses = std::iter::repeat_with(|| SocketAddr::from(([127, 0, 0, 1], NEXT.fetch_add(1, Relaxed))));
    addresses.take(100).find(|address| TcpStream::connect(address).is_err()).unwrap()
}

pub(crate) fn upstream(stubs: impl IntoIterator<Item = Stub>) -> StubServer {
    let server = StubServer::start().unwrap();
    stubs.into_iter().for_each(|stub| server.add(stub).unwrap());
    server
}

/// An upstream that hands each connection to `talk`, on a thread of its own.
pub(crate) fn raw_upstream(talk: impl Fn(TcpStream) + Send + Sync + 'static) -> SocketAddr {
    let (listener, talk) = (TcpListener::bind("127.0.0.1:0").unwrap(), std::sync::Arc::new(talk));
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for (stream, talk) in listener.incoming().flatten().zip(std::iter::repeat(talk)) {
            std::thread::spawn(move || talk(stream));
        }
    });
    address
}

/// Reads no further than the end of `wanted`, and gives all that it read.
#[track_caller]
pub(crate) fn read_until(stream: &mut TcpStream, wanted: &str) -> String {
    let (mut seen, mut byte) = (Vec::new(), [0]);
    while !seen.ends_with(wanted.as_bytes()) {
        let read = std::io::Read::read_exact(stream, &mut byte);
        assert!(read.is_ok(), "no {wanted:?} in {:?}", String::from_utf8_lossy(&seen));
        seen.push(byte[0]);
    }
    String::from_utf8_lossy(&seen).into()
}

pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(work)
}

pub(crate) fn any(path: &str) -> Stub {
    Stub::request("ANY", path)
}

/// Answers every path with that path.
pub(crate) fn echo() -> Stub {
    any("/{first}**").templated().body("\"{{request.url}}\"").priority(9)
}

pub(crate) fn targets(upstream: &StubServer) -> Vec<String> {
    let mut targets: Vec<_> = upstream.requests().iter().map(|request| request.uri().to_string()).collect();
    targets.sort();
    targets
}

/// Each request's method and target, in the order in which they came.
pub(crate) fn calls(upstream: &StubServer) -> Vec<String> {
    upstream.requests().iter().map(|request| format!("{} {}", request.method(), request.uri())).collect()
}

pub(crate) fn sent_body(upstream: &StubServer, path: &str) -> String {
    let request = upstream.requests().into_iter().find(|request| request.uri().path() == path).unwrap();
    String::from_utf8(request.body().to_bytes().unwrap().into()).unwrap()
}

/// The `Authorization` header of each request for this path, without its `Bearer`.
pub(crate) fn tokens_sent(upstream: &StubServer, path: &str) -> Vec<String> {
    let mut tokens = Vec::new();
    for request in upstream.requests().iter().filter(|request| request.uri().path() == path) {
        let header = request.headers().get("authorization").map_or("", |header| header.to_str().unwrap());
        tokens.push(header.trim_start_matches("Bearer ").into());
    }
    tokens
}

pub(crate) fn unix_time() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap().as_secs()
}

/// A merger that answers with its own name.
pub(crate) fn says(name: &str, keys: &str) -> String {
    format!("[mergers.{name}]\nkind = 'static'\nbody = '{name}'\n{keys}\n")
}

/// An `[auth.users]` table that takes the tokens of [`caller`].
pub(crate) fn users(keys: &str) -> String {
    format!("[auth.users]\nkind = 'jwt'\nsecret = '{SECRET}'\n{keys}\n")
}

pub(crate) fn caller(claims: Value) -> String {
    Signer::secret().bearer(None, claims)
}

#[track_caller]
pub(crate) fn assert_refused(config: &str, words: &[&str]) {
    Folder::new().assert_refuses(config, words);
}

/// A merger on `/x` with these keys. Each adapter calls `/NAME` on `${UP}`, unless its keys say otherwise.
pub(crate) fn fan(merger: &str, adapters: &[(&str, &str)]) -> String {
    let mut config = format!("[mergers.m]\nroute = '^/x$'\nmethods = ['GET', 'POST', 'PUT']\n{merger}\n");
    for (name, keys) in adapters {
        let has =
            |wanted: &[&str]| keys.lines().any(|line| wanted.iter().any(|key| line.starts_with(&format!("{key} ="))));
        let host = if has(&["host", "upstream", "kind"]) { "" } else { "host = '${UP}'" };
        let path = if has(&["path", "kind"]) { String::new() } else { format!("path = '/{name}'") };
        config += &format!("[mergers.m.adapters.{name}]\n{keys}\n{host}\n{path}\n");
    }
    config
}

pub(crate) struct Process(pub(crate) Child);

impl Process {
    /// Returns once it listens at `address`.
    pub(crate) fn listening(command: &mut Command, address: SocketAddr) -> Self {
        let process = Self(command.stdout(Stdio::null()).spawn().unwrap());
        eventually("the process listens", || TcpStream::connect(address).is_ok());
        process
    }

    pub(crate) fn signal(&self, name: &str) {
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {}", self.0.id())]).status().unwrap().success());
    }

    pub(crate) fn exit(&mut self) -> ExitStatus {
        eventually("the process exits", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// A working directory for `tom`.
pub(crate) struct Folder(TempDir, pub(crate) Vec<(&'static str, String)>);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap(), Vec::new())
    }

    pub(crate) fn path(&self) -> &Path {
        self.0.path()
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path().join(name).parent().unwrap()).unwrap();
        fs::write(self.path().join(name), content).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path().join(name)).unwrap()
    }

    pub(crate) fn with(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.write(name, content);
        self
    }

    pub(crate) fn env(mut self, name: &'static str, value: impl ToString) -> Self {
        self.1.push((name, value.to_string()));
        self
    }

    pub(crate) fn command(&self, program: &str, arguments: &str) -> Command {
        let mut command = Command::new(if program == "tom" { env!("CARGO_BIN_EXE_tom") } else { program });
        command
            .args(arguments.split_whitespace())
            .current_dir(self.path())
            .env_remove("BOBS")
            .env_remove("RUST_LOG")
            .envs(self.1.clone());
        command
    }

    /// Whether it succeeded, and all that it said.
    pub(crate) fn run(&self, program: &str, arguments: &str) -> (bool, String) {
        let output = self.command(program, arguments).output().unwrap();
        (output.status.success(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into())
    }

    #[track_caller]
    pub(crate) fn assert_refuses(self, config: &str, words: &[&str]) {
        let (passed, said) = self.env("UP", "localhost:1").with("gateway.toml", config).run("tom", "check");
        assert!(!passed && words.iter().all(|word| said.contains(word)), "{said}");
    }

    pub(crate) fn start(self, arguments: &str) -> Tom {
        let command = self.command("tom", arguments);
        self.launch(command)
    }

    pub(crate) fn launch(self, mut command: Command) -> Tom {
        let [stdout, stderr] = ["stdout", "stderr"].map(|name| File::create(self.path().join(name)).unwrap());
        let mut process = Process(command.stdout(stdout).stderr(stderr).spawn().unwrap());
        let address_after = |start: &str| {
            let said = self.read("stderr");
            let line = said.split_inclusive('\n').rfind(|line| {
                line.contains(start) && line.ends_with('\n') && line.starts_with("admin") == start.starts_with("admin")
            })?;
            line.split("://").nth(1)?.split([';', '\n']).next()?.parse::<SocketAddr>().ok()
        };
        eventually("tom listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "tom exited: {}", self.read("stderr"));
            address_after("listening on").is_some()
        });
        Tom {
            address: address_after("listening on").unwrap(),
            admin: address_after("admin listening on"),
            process,
            folder: self,
            upstream: None,
        }
    }

    pub(crate) fn serve(self, config: &str, upstream: &StubServer, flags: &str) -> Tom {
        self.with("gateway.toml", config)
            .env("UP", upstream.url())
            .start(&format!("serve --listen 127.0.0.1:0 {flags}"))
    }

    /// Writes `ca.pem`, and `server` and `client` certificates and keys that it has signed.
    pub(crate) fn with_certificates(self) -> Self {
        let mut authority = rcgen::CertificateParams::default();
        authority.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        authority.distinguished_name.push(rcgen::DnType::CommonName, "test CA");
        let authority = rcgen::CertifiedIssuer::self_signed(authority, rcgen::KeyPair::generate().unwrap()).unwrap();
        for name in ["server", "client"] {
            let (key, wanted) = (
                rcgen::KeyPair::generate().unwrap(),
                rcgen::CertificateParams::new(["localhost".into(), "127.0.0.1".into()]).unwrap(),
            );
            self.write(&format!("{name}.pem"), wanted.signed_by(&key, &authority).unwrap().pem());
            self.write(&format!("{name}.key"), key.serialize_pem());
        }
        self.with("ca.pem", authority.pem())
    }
}

pub(crate) struct Tom {
    pub(crate) process: Process,
    pub(crate) folder: Folder,
    pub(crate) address: SocketAddr,
    pub(crate) admin: Option<SocketAddr>,
    /// One that is to live as long as the gateway.
    upstream: Option<StubServer>,
}

impl Endpoint for Tom {
    fn socket(&self) -> SocketAddr {
        self.address
    }
}

impl Tom {
    /// Kills it as `kill -9` does, and starts it again in the same folder with `config`.
    pub(crate) fn crash_into(self, config: &str) -> Self {
        drop(self.process);
        let tom = self.folder.with("gateway.toml", config).start("serve --listen 127.0.0.1:0");
        Self { upstream: self.upstream, ..tom }
    }

    /// Returns once the gateway has said how the reload went.
    pub(crate) fn reload(&self, config: &str) {
        let reloads = || self.folder.read("stderr").matches("reloaded").count();
        let before = reloads();
        self.folder.write("gateway.toml", config);
        self.process.signal("HUP");
        eventually("the reload", || reloads() > before);
    }
}

/// A gateway whose upstream answers every path with that path.
pub(crate) fn on_echo(config: &str) -> Tom {
    let up = upstream([echo()]);
    let mut tom = serve(config, &up);
    tom.upstream = Some(up);
    tom
}

pub(crate) fn serve(config: &str, upstream: &StubServer) -> Tom {
    Folder::new().serve(config, upstream, "")
}
