//! Certificates by ACME. The authority is always Pebble or a stub, on loopback.

use std::{
    fs::File,
    net::{SocketAddr, TcpStream},
    process::Stdio,
};

use rustls::pki_types::CertificateDer;

use crate::support::{tls, *};

const DOMAIN: &str = "shop.test";
const IN_FILE: &str = "store.path = 'tom.db'";
const DAY: u32 = 86_400;

/// An authority for which every name is 127.0.0.1.
struct Pebble {
    server: Process,
    _dns: Process,
    folder: Folder,
    address: SocketAddr,
    roots: String,
    /// Where it checks TLS-ALPN-01.
    tls: SocketAddr,
    /// Where it checks HTTP-01.
    http: SocketAddr,
}

impl Pebble {
    fn start(life_in_seconds: u32) -> Self {
        let [address, management, dns, dns_management, tls, http] = std::array::from_fn(|_| free_address());
        let settings = json!({ "pebble": {
            "listenAddress": address, "managementListenAddress": management,
            "certificate": "server.pem", "privateKey": "server.key",
            "certificateValidityPeriod": life_in_seconds, "tlsPort": tls.port(), "httpPort": http.port(),
        } });
        let folder = Folder::new().with_certificates().with("pebble.json", settings.to_string());
        let folder = folder.env("PEBBLE_VA_NOSLEEP", 1).env("PEBBLE_WFE_NONCEREJECT", 0).env("PEBBLE_AUTHZREUSE", 0);
        let flags = format!("-dns01={dns} -management={dns_management} -defaultIPv6= -http01= -https01= -tlsalpn01=");
        let dns_server = Process::listening(&mut folder.command("pebble-challtestsrv", &flags), dns_management);
        let mut command = folder.command("pebble", &format!("-config pebble.json -dnsserver {dns}"));
        let log = File::create(folder.path().join("log")).unwrap();
        let server = Process(command.stdout(log).stderr(Stdio::null()).spawn().unwrap());
        eventually("Pebble listens", || [address, management].iter().all(|port| TcpStream::connect(port).is_ok()));
        let roots = tls::get(management, "localhost", &folder.read("ca.pem"), "/roots/0").text();
        Self { server, _dns: dns_server, folder, address, roots, tls, http }
    }

    /// `keys` name the store, and whatever else the test needs.
    fn config(&self, domains: &[&str], keys: &str) -> String {
        let ca = self.folder.path().join("ca.pem");
        config(&format!("domains = {domains:?}, directory = 'https://{}/dir', ca = {ca:?}", self.address), keys)
    }

    fn orders(&self) -> usize {
        self.folder.read("log").matches("Added order").count()
    }

    #[track_caller]
    fn await_certificate(&self, tom: &Tom, name: &str) -> CertificateDer<'static> {
        let mut found = None;
        eventually("a certificate is served", || {
            found = tls::presented(tom.address, name, &self.roots);
            found.is_some()
        });
        found.unwrap()
    }
}

fn config(acme: &str, keys: &str) -> String {
    let hello = says("hello", "route = '^/'");
    format!("admin.listen = '127.0.0.1:0'\nstore.secret = '{SECRET}'\n{keys}\nserver.tls.acme = {{ {acme} }}\n{hello}")
}

fn start(folder: Folder, address: SocketAddr, config: &str) -> Tom {
    folder.with("gateway.toml", config).start(&format!("serve --listen {address}"))
}

fn restart(tom: Tom, config: &str) -> Tom {
    drop(tom.process);
    start(tom.folder, tom.address, config)
}

/// The server, and the keys that make it the store.
fn redis() -> (Process, String) {
    let address = free_address();
    let mut command = std::process::Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", ""]);
    (Process::listening(&mut command, address), format!("store.redis = true\nredis.url = 'redis://{address}'"))
}

fn metrics(tom: &Tom) -> String {
    tom.admin.unwrap().get("/metrics").text()
}

#[test]
#[ignore = "needs pebble"]
fn a_certificate_is_got_by_tls_alpn() {
    let pebble = Pebble::start(DAY);
    let tom = start(Folder::new(), pebble.tls, &pebble.config(&[DOMAIN, "WWW.shop.test"], IN_FILE));
    pebble.await_certificate(&tom, DOMAIN);
    assert_eq!(tls::get(tom.address, "www.shop.test", &pebble.roots, "/").text(), "hello");
    assert!(metrics(&tom).contains("{source=\"acme\",names=\"shop.test,www.shop.test\"}"));
}

#[test]
#[ignore = "needs pebble"]
fn a_certificate_is_got_by_http_when_tls_alpn_fails() {
    let pebble = Pebble::start(DAY);
    let keys = format!("{IN_FILE}\nserver.redirect = '{}'", pebble.http);
    let tom = start(Folder::new(), free_address(), &pebble.config(&[DOMAIN], &keys));
    pebble.await_certificate(&tom, DOMAIN);
    assert_eq!(pebble.orders(), 2);
}

#[test]
#[ignore = "needs pebble"]
fn the_authority_alone_passes_client_ca() {
    let pebble = Pebble::start(DAY);
    let keys = format!("{IN_FILE}\nserver.tls.client_ca = 'ca.pem'");
    let tom = start(Folder::new().with_certificates(), pebble.tls, &pebble.config(&[DOMAIN], &keys));
    pebble.await_certificate(&tom, DOMAIN);
    assert_eq!(tls::get(tom.address, DOMAIN, &pebble.roots, "/").status, 0);
}

#[test]
#[ignore = "needs pebble"]
fn a_restart_serves_the_same_certificate_at_once_and_orders_nothing() {
    let pebble = Pebble::start(DAY);
    let config = pebble.config(&[DOMAIN], IN_FILE);
    let tom = start(Folder::new(), pebble.tls, &config);
    let first = pebble.await_certificate(&tom, DOMAIN);
    let tom = restart(tom, &config);
    assert_eq!(tls::presented(tom.address, DOMAIN, &pebble.roots), Some(first));
    std::thread::sleep(ms(1000));
    assert_eq!(pebble.orders(), 1);
}

#[test]
#[ignore = "needs pebble"]
fn a_certificate_is_renewed_before_it_expires() {
    let pebble = Pebble::start(21);
    let tom = start(Folder::new(), pebble.tls, &pebble.config(&[DOMAIN], IN_FILE));
    let first = pebble.await_certificate(&tom, DOMAIN);
    eventually("the renewal", || {
        std::thread::sleep(ms(200));
        tls::presented(tom.address, DOMAIN, &pebble.roots).expect("a valid certificate all the while") != first
    });
    assert_eq!(pebble.orders(), 2);
}

#[test]
#[ignore = "needs pebble"]
fn a_failed_renewal_keeps_the_old_certificate_and_says_so() {
    let pebble = Pebble::start(21);
    let tom = start(Folder::new(), pebble.tls, &pebble.config(&[DOMAIN], IN_FILE));
    let first = pebble.await_certificate(&tom, DOMAIN);
    drop(pebble.server);
    eventually("the failure is logged", || tom.folder.read("stderr").contains("cannot renew the certificate"));
    assert_eq!(tls::presented(tom.address, DOMAIN, &pebble.roots), Some(first));
    assert!(!metrics(&tom).contains("tom_acme_failures 0"));
}

#[test]
#[ignore = "needs pebble"]
fn a_failed_challenge_is_logged_with_its_cause_and_not_tried_again_at_once() {
    let pebble = Pebble::start(DAY);
    let tom = start(Folder::new(), free_address(), &pebble.config(&[DOMAIN], IN_FILE));
    eventually("the failure is logged", || tom.folder.read("stderr").contains("TLS-ALPN-01 failed: shop.test: "));
    std::thread::sleep(ms(2000));
    assert_eq!(pebble.orders(), 1);
}

#[test]
#[ignore = "needs pebble"]
fn new_domains_order_anew_at_a_reload() {
    let pebble = Pebble::start(DAY);
    let tom = start(Folder::new(), pebble.tls, &pebble.config(&[DOMAIN], IN_FILE));
    pebble.await_certificate(&tom, DOMAIN);
    tom.reload(&pebble.config(&[DOMAIN, "new.test"], IN_FILE));
    pebble.await_certificate(&tom, "new.test");
    assert_eq!(pebble.orders(), 2);
}

#[test]
#[ignore = "needs pebble"]
fn the_old_domains_are_served_while_new_ones_cannot_be_had() {
    let pebble = Pebble::start(DAY);
    let tom = start(Folder::new(), pebble.tls, &pebble.config(&[DOMAIN], IN_FILE));
    let first = pebble.await_certificate(&tom, DOMAIN);
    let config = pebble.config(&["new.test", DOMAIN], IN_FILE);
    drop(pebble.server);
    let tom = restart(tom, &config);
    assert_eq!(tls::presented(tom.address, DOMAIN, &pebble.roots), Some(first));
}

#[test]
#[ignore = "needs pebble and redis-server"]
fn instances_order_once_and_answer_each_others_challenges() {
    let pebble = Pebble::start(DAY);
    let (_redis, store) = redis();
    let config = pebble.config(&[DOMAIN], &store);
    // The instance that the authority cannot reach takes the turn, and waits for the authority.
    pebble.server.signal("STOP");
    let hidden = start(Folder::new(), free_address(), &config);
    std::thread::sleep(ms(1000));
    let reached = start(Folder::new(), pebble.tls, &config);
    pebble.server.signal("CONT");
    assert_eq!(pebble.await_certificate(&hidden, DOMAIN), pebble.await_certificate(&reached, DOMAIN));
    eventually("the first instance has ordered", || hidden.folder.read("stderr").contains("got a certificate"));
    assert_eq!(pebble.orders(), 1);
}

#[test]
#[ignore = "needs pebble and redis-server"]
fn a_loaded_certificate_outlasts_the_store() {
    let pebble = Pebble::start(DAY);
    let (server, store) = redis();
    let config = pebble.config(&[DOMAIN], &store);
    let tom = start(Folder::new(), pebble.tls, &config);
    let first = pebble.await_certificate(&tom, DOMAIN);
    drop(server);
    tom.reload(&config);
    assert_eq!(tls::presented(tom.address, DOMAIN, &pebble.roots), Some(first));
}

#[test]
fn an_authority_that_talks_nonsense_is_logged_and_tried_again() {
    let directory = json!({ "newNonce": "no url", "newAccount": "", "newOrder": "" });
    let authority = upstream([any("/dir").body(directory.to_string())]);
    let acme = format!("domains = '{DOMAIN}', directory = '{}/dir'", authority.url());
    let tom = start(Folder::new(), free_address(), &config(&acme, IN_FILE));
    eventually("the second failure", || metrics(&tom).contains("tom_acme_failures 2"));
    assert!(tom.folder.read("stderr").contains("no ACME directory"));
}

#[test]
fn check_calls_no_authority() {
    let authority = upstream([]);
    let acme = format!("domains = '{DOMAIN}', directory = '{}/dir'", authority.url());
    let (passed, said) = Folder::new().with("gateway.toml", config(&acme, IN_FILE)).run("tom", "check");
    assert!(passed, "{said}");
    assert!(authority.requests().is_empty());
}

#[test]
fn mistakes_in_acme_are_named() {
    for (acme, words) in [
        ("domains = '*.shop.test'", "wildcard"),
        ("domains = 'https://shop.test'", "is no domain name"),
        ("domains = '10.0.0.1'", "is no domain name"),
        ("domains = []", "list from 1 to 100"),
        ("domains = 'shop.test', email = 'ops'", "one address"),
        ("domains = 'shop.test', ca = 'missing.pem'", "missing.pem"),
    ] {
        assert_refused(&config(&format!("{acme}, directory = 'https://localhost:1'"), IN_FILE), &[words]);
    }
    assert_refused(&config("domains = 'shop.test', directory = 'localhost:1'", IN_FILE), &["https://"]);
    assert_refused(&config("domains = 'shop.test', directory = 'https://localhost:1'", ""), &["needs a [store]"]);
}

/// An authority that has nothing to check, and never answers `finalize`. It notes each path that is asked for.
fn silent_at_finalize(paths: std::sync::mpsc::Sender<String>) -> SocketAddr {
    raw_upstream(move |mut stream| {
        let head = read_until(&mut stream, "\r\n\r\n");
        let path = head.split(' ').nth(1).unwrap_or_default();
        paths.send(path.to_owned()).ok();
        let url = |name: &str| format!("http://{}/{name}", stream.local_addr().unwrap());
        let body = match path {
            "/finalize" => return,
            "/nonce" => String::new(),
            "/dir" => {
                json!({ "newNonce": url("nonce"), "newAccount": url("account"), "newOrder": url("new") }).to_string()
            }
            _ => json!({ "status": "ready", "authorizations": [], "finalize": url("finalize") }).to_string(),
        };
        let headers = format!("Replay-Nonce: n\r\nLocation: {}\r\nConnection: close", url("made"));
        let answer = format!("HTTP/1.1 200 OK\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        std::io::Write::write_all(&mut stream, answer.as_bytes()).ok();
        std::io::copy(&mut stream, &mut std::io::sink()).ok();
    })
}

#[test]
fn a_finalize_that_gets_no_answer_makes_no_new_order() {
    let (sender, paths) = std::sync::mpsc::channel();
    let acme = format!("domains = '{DOMAIN}', directory = 'http://{}/dir'", silent_at_finalize(sender));
    let _tom = start(Folder::new(), free_address(), &config(&acme, IN_FILE));
    let mut asked = Vec::new();
    while asked.iter().filter(|path| *path == "/finalize").count() < 2 {
        asked.push(paths.recv_timeout(ms(30_000)).unwrap());
    }
    assert_eq!(asked.iter().filter(|path| *path == "/new").count(), 1);
}
