//! Certificates from files, and the plain listener that leads to them.

use std::net::SocketAddr;

use crate::support::{tls, *};

const CERTS: &str = "certs = [{ cert = 'first.pem', key = 'first.key' }, { cert = 'any.pem', key = 'any.key' }, \
    { cert = 'shop.pem', key = 'shop.key' }]";

/// Each certificate signs itself, and is good for the address too, so that a client with no SNI takes any of them.
fn folder() -> Folder {
    let folder = Folder::new();
    for (file, name) in [("first", "first.test"), ("any", "*.a.test"), ("shop", "Shop.a.test"), ("own", "own.test")] {
        let key = rcgen::KeyPair::generate().unwrap();
        let mut wanted = rcgen::CertificateParams::new([name.into(), "127.0.0.1".into()]).unwrap();
        wanted.not_after = rcgen::date_time_ymd(2100, 1, 1);
        folder.write(&format!("{file}.pem"), wanted.self_signed(&key).unwrap().pem());
        folder.write(&format!("{file}.key"), key.serialize_pem());
    }
    folder
}

fn config(server: &str) -> String {
    format!("admin.listen = '127.0.0.1:0'\n[server]\n{server}\n{}", says("hello", "route = '^/'"))
}

fn start(server: &str) -> Tom {
    folder().with("gateway.toml", config(server)).start("serve --listen 127.0.0.1:0")
}

fn presents(tom: &Tom, name: &str, file: &str) -> bool {
    tls::presented(tom.address, name, &tom.folder.read(&format!("{file}.pem"))).is_some()
}

fn redirecting() -> (Tom, SocketAddr) {
    let plain = free_address();
    (start(&format!("redirect = '{plain}'\ntls = {{ {CERTS} }}")), plain)
}

#[test]
fn an_exact_name_beats_a_wildcard() {
    let tom = start(&format!("tls = {{ {CERTS} }}"));
    assert!(presents(&tom, "SHOP.a.test", "shop"));
    assert!(presents(&tom, "other.a.test", "any"));
}

#[test]
fn a_client_that_names_nothing_gets_cert_or_else_the_first() {
    let tom = start(&format!("tls = {{ {CERTS} }}"));
    assert!(presents(&tom, "127.0.0.1", "first"));
    tom.reload(&config(&format!("tls = {{ {CERTS}, cert = 'own.pem', key = 'own.key' }}")));
    assert!(presents(&tom, "127.0.0.1", "own"));
    assert!(presents(&tom, "first.test", "first"));
}

#[test]
fn each_certificates_expiry_is_a_gauge() {
    let tom = start(&format!("tls = {{ {CERTS} }}"));
    let metrics = tom.admin.unwrap().get("/metrics").text();
    let line = "tom_certificate_expiry_timestamp_seconds{source=\"any.pem\",names=\"*.a.test\"} 4102444800\n";
    assert!(metrics.contains(line), "{metrics}");
}

#[test]
fn the_admin_api_lists_the_certificates() {
    let tom = start("tls = { cert = 'shop.pem', key = 'shop.key' }");
    let listed = json!([{ "source": "shop.pem", "names": ["shop.a.test"], "expires": "2100-01-01T00:00:00Z" }]);
    assert_eq!(tom.admin.unwrap().get("/api/certificates").json()["certificates"], listed);
}

#[test]
fn mistakes_in_tls_are_named() {
    for (server, words) in [
        ("tls.certs = [{ cert = 'shop.pem', key = 'any.key' }]", "shop.pem: the certificate and key cannot"),
        ("tls.cert = 'shop.pem'", "`cert` and `key` go together"),
        ("tls.certs = []", "there is no certificate"),
        ("redirect = '127.0.0.1:1'", "needs `tls`"),
        ("redirect = '127.0.0.1:8080'\ntls = { cert = 'own.pem', key = 'own.key' }", "`listen` has this address"),
    ] {
        folder().assert_refuses(&config(server), &[words]);
    }
}

#[test]
fn the_plain_listener_sends_every_request_to_the_same_url_over_https() {
    let (tom, plain) = redirecting();
    for line in ["GET /status", "POST /a%2Fb?q=1%262", "GET //other.test/"] {
        let reply = plain.send(line, &[&format!("Host: shop.test:{}", plain.port())], "");
        let target = line.split_once(' ').unwrap().1;
        assert_eq!(reply.status, 308);
        assert_eq!(reply.header("location"), format!("https://shop.test:{}{target}", tom.address.port()));
    }
}

#[test]
fn a_request_from_a_forwarded_port_80_is_sent_to_port_443() {
    let (_tom, plain) = redirecting();
    assert_eq!(plain.get_with("/a", "Host: [::1]").header("location"), "https://[::1]/a");
}

#[test]
fn a_request_with_no_sound_host_is_not_redirected() {
    let (_tom, plain) = redirecting();
    for hosts in [&["Host: a@b"][..], &["Host: a/b"], &["Host: "], &["Host: a", "Host: b"]] {
        assert_eq!(plain.send("GET /", hosts, "").status, 400, "{hosts:?}");
    }
}
