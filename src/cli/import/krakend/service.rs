//! The settings of the whole service: its listener, CORS, security headers and telemetry.

use serde_json::Value;

use super::{
    file::{File, duration_text, millis, namespaces, text, texts},
    files::Files,
    remarks::{Remarks, may_be_guard},
};
use crate::{
    Result,
    cli::import::toml::{Table, key},
    data::host_pattern::HostPattern,
};

#[derive(Default)]
pub(super) struct Service {
    pub(super) server: Table,
    pub(super) cors: Table,
    pub(super) admin: Table,
    pub(super) telemetry: Table,
    /// Keys that every merger gets.
    pub(super) merger: Table,
    /// A guard of the whole service that is not carried over.
    pub(super) lost_guard: Option<String>,
    pub(super) files: Option<Files>,
    pub(super) answers_options: bool,
    pub(super) remarks: Remarks,
}

impl Service {
    pub(super) fn new(file: &File) -> Result<Self> {
        let root = &file.root;
        let router = &file.root["extra_config"]["router"];
        let mut service = Self::default();
        let address = text(&root["listen_ip"]).unwrap_or("0.0.0.0");
        let port = port(&root["port"]).unwrap_or(8080);
        let address = address.parse().map_err(|_| file.mistake("/listen_ip", "this is not an IP address"))?;
        let health = format!("/{}", text(&router["health_path"]).unwrap_or("__health").trim_start_matches('/'));
        let server = &mut service.server;
        server.set("listen", std::net::SocketAddr::new(address, port).to_string());
        server.set("heartbeat", if router["disable_health"] == true { Value::from(false) } else { health.into() });
        server.set(
            "timeout",
            Some(file.duration("/timeout")?.unwrap_or(2000)).filter(|time| *time != 15_000).map(duration_text),
        );
        server.set(
            "header_timeout",
            millis(&root["read_header_timeout"]).filter(|time| *time != 10_000).map(duration_text),
        );
        server.set("idle_timeout", millis(&root["idle_timeout"]).map(duration_text));
        server.set("access_log", (router["disable_access_log"] != true).then_some(true));
        server.set("max_body", router["max_payload"].as_u64().filter(|size| *size > 0).map(|size| format!("{size}B")));
        let is_network =
            |written: &&str| written.parse::<ipnet::IpNet>().is_ok() || written.parse::<std::net::IpAddr>().is_ok();
        server.set(
            "trusted_proxies",
            Some(Vec::from_iter(texts(&router["trusted_proxies"]).into_iter().filter(is_network)))
                .filter(|all| !all.is_empty()),
        );
        service.tls(&root["tls"]);
        service.router(router);
        namespaces(root).for_each(|(name, keys)| service.namespace(name, keys, file));
        for (key, path) in [("debug_endpoint", "/__debug"), ("echo_endpoint", "/__echo")]
            .into_iter()
            .filter(|(key, _)| root[key] == true)
        {
            service.remarks.note(format!("`{key}`: Tom has no {path}; its console shows each request"));
        }
        if root["async_agent"].as_array().is_some_and(|agents| !agents.is_empty()) {
            service.remarks.lose("`async_agent`, since Tom reads no queues");
        }
        service.remarks.note("a failure gets 502, 504 or the backend's own 4xx, where KrakenD gives 500");
        service.remarks.note("a backend's redirect is not followed, so name the URL that it leads to");
        Ok(service)
    }

    fn tls(&mut self, tls: &Value) {
        let pair = tls["keys"].get(0).unwrap_or(tls);
        if tls["disabled"] == true {
            return;
        }
        let Some((cert, key)) = text(&pair["public_key"]).zip(text(&pair["private_key"])) else {
            return;
        };
        self.server.set("tls.cert", cert);
        self.server.set("tls.key", key);
        if tls["keys"].get(1).is_some() {
            self.remarks.lose("all of `tls.keys` but the first");
        }
        match texts(&tls["ca_certs"])[..] {
            _ if tls["enable_mtls"] != true => {}
            [authority] => self.server.set("tls.client_ca", authority),
            _ => {
                self.lost_guard =
                    Some("`tls.enable_mtls`, for which Tom needs one file of CAs in `tls.client_ca`".into())
            }
        }
    }

    fn router(&mut self, router: &Value) {
        if router["disable_health"] != true {
            self.remarks
                .note("the health path answers with the text OK, where KrakenD gives JSON, so probe its status");
        }
        if router["disable_redirect_fixed_path"] != true {
            self.remarks.note("a path in another letter case gets 404, where KrakenD redirects it");
        }
        self.server.set("errors.jq", error_program(&router["error_body"]));
        self.answers_options = router["auto_options"] == true;
        if !texts(&router["remote_ip_headers"]).is_empty() || router["forwarded_by_client_ip"] == true {
            self.remarks
                .note("Tom takes a client's address from X-Forwarded-For, and only from `server.trusted_proxies`");
        }
    }

    fn namespace(&mut self, name: &str, keys: &Value, file: &File) {
        let plugins = texts(&keys["name"]);
        match name {
            "security/cors" => self.cors(keys),
            "security/http" => self.security(keys),
            "server/static-filesystem" => self.files = Files::new(keys, file, &mut self.remarks),
            // Each endpoint reads these.
            "security/bot-detector" | "auth/api-keys" => {}
            "auth/revoker" => {
                self.remarks.lose("`auth/revoker`, so a token that it would revoke works until it expires")
            }
            "plugin/http-server" if plugins.is_empty() => {}
            "plugin/http-server" if plugins.iter().any(|name| may_be_guard(name)) => {
                self.lost_guard = Some(format!("the plugins {}", plugins.join(", ")))
            }
            "plugin/http-server" => self.remarks.lose(format!(
                "the plugins {}; if one of them is a guard, replace it before you serve",
                plugins.join(", ")
            )),
            _ if name.contains("lua") && keys.get("pre").is_some() || name.contains("detector") => {
                self.lost_guard = Some(format!("`{name}`"))
            }
            _ if name.contains("validator") => {
                self.remarks.note(format!("`{name}` guards nothing at the top of a file, in KrakenD or here"))
            }
            _ if ["lua", "qos/", "modifier/", "server/", "grpc"].iter().any(|mark| name.contains(mark)) => {
                self.remarks.lose(format!("`{name}`"))
            }
            _ if name.starts_with("telemetry/") && name != "telemetry/logging" => self.telemetry(name, keys),
            _ => {}
        }
    }

    fn cors(&mut self, keys: &Value) {
        let mut origins = texts(&keys["allow_origins"]);
        let mut has_credentials = keys["allow_credentials"] == true;
        if origins.is_empty() || origins.iter().any(|origin| ["*", "http*"].contains(origin)) {
            match (has_credentials, origins.contains(&"http*")) {
                (true, true) => {
                    self.remarks.lose("cors credentials for every origin; list the origins that may have them")
                }
                (true, false) => self
                    .remarks
                    .note("browsers refuse credentials with the origin \"*\", so `allow_credentials` is left out"),
                _ => {}
            }
            origins = vec!["*"];
            has_credentials = false;
        }
        origins.retain(|origin| {
            let host = origin.split_once("://").and_then(|(_, host)| HostPattern::new(host.trim_end_matches('/')));
            let is_known = host.is_some() || ["*", "null"].contains(origin);
            (!is_known).then(|| self.remarks.lose(format!("the cors origin `{origin}`")));
            is_known
        });
        let names = |key: &str, default: &[&'static str]| {
            let listed = texts(&keys[key]).into_iter().filter(|name| name.parse::<http::HeaderName>().is_ok());
            let listed: Vec<_> = listed.collect();
            Some(if listed.is_empty() { default.to_vec() } else { listed })
                .filter(|all| !all.is_empty() && !all.contains(&"*"))
        };
        self.cors.set("origins", origins);
        self.cors.set("methods", names("allow_methods", &["GET", "POST", "HEAD"]));
        self.cors.set("headers", names("allow_headers", &["Accept", "Content-Type", "X-Requested-With"]));
        self.cors.set("expose_headers", names("expose_headers", &[]));
        self.cors.set("max_age", millis(&keys["max_age"]).filter(|time| *time != 600_000).map(duration_text));
        self.cors.set("credentials", has_credentials.then_some(true));
    }

    fn security(&mut self, keys: &Value) {
        let flag = |key: &str, value: &str| (keys[key] == true).then(|| value.to_owned());
        let given = |key: &str| text(&keys[key]).map(String::from);
        let subdomains = flag("sts_include_subdomains", "; includeSubDomains").unwrap_or_default();
        let headers = [
            ("X-Frame-Options", given("custom_frame_options_value").or(flag("frame_deny", "DENY"))),
            ("X-Content-Type-Options", flag("content_type_nosniff", "nosniff")),
            ("X-XSS-Protection", flag("browser_xss_filter", "1; mode=block")),
            ("Content-Security-Policy", given("content_security_policy")),
            ("Referrer-Policy", given("referrer_policy")),
            (
                "Strict-Transport-Security",
                keys["sts_seconds"].as_u64().filter(|age| *age > 0).map(|age| format!("max-age={age}{subdomains}")),
            ),
        ];
        for (name, value) in headers {
            self.merger.set(&format!("headers.{}", key(name)), value);
        }
        let hosts: indexmap::IndexSet<_> =
            texts(&keys["allowed_hosts"]).into_iter().filter_map(|host| host.split(':').next()).collect();
        self.merger
            .set("match.host", (!hosts.is_empty() && keys["is_development"] != true).then(|| Vec::from_iter(hosts)));
        if keys["ssl_redirect"] == true {
            self.remarks.lose("`security/http`'s `ssl_redirect`");
        }
    }

    fn telemetry(&mut self, name: &str, keys: &Value) {
        let exporters = &keys["exporters"];
        let collector = &exporters["otlp"][0];
        let prometheus =
            exporters.get("prometheus").map(|one| port(&one.get(0).unwrap_or(one)["port"]).unwrap_or(9090));
        let own = (name == "telemetry/metrics").then(|| {
            text(&keys["listen_address"]).and_then(|listen| listen.rsplit(':').next()?.parse().ok()).unwrap_or(8090)
        });
        if let Some(port) = prometheus.or(own) {
            self.admin.set("listen", format!("127.0.0.1:{port}"));
            self.remarks.note("metrics have Tom's own names, at /metrics of the admin listener, which needs a `token` beyond loopback");
        }
        if let Some(host) = text(&collector["host"]) {
            let port = match port(&collector["port"]) {
                Some(port) if collector["use_http"] == true => port,
                _ => 4318,
            };
            self.telemetry.set("otlp", format!("{}{host}:{port}", if host.contains("://") { "" } else { "http://" }));
            self.telemetry.set("service", text(&keys["service_name"]));
        } else if prometheus.or(own).is_none() {
            self.remarks.note(format!(
                "`{name}`: Tom offers Prometheus metrics under [admin], and OTLP traces under [telemetry]"
            ));
        }
    }
}

/// KrakenD has bodies only for a path or a method that no endpoint has.
fn error_program(bodies: &Value) -> Option<String> {
    let mut branches = Vec::new();
    for status in ["404", "405"] {
        if !bodies[status].is_null() {
            branches.push(format!(".status == {status} and .adapter == null then {}", bodies[status]));
        }
    }
    if branches.is_empty() { None } else { Some(format!("if {} end", branches.join(" elif "))) }
}

fn port(written: &Value) -> Option<u16> {
    written
        .as_u64()
        .and_then(|port| port.try_into().ok())
        .or_else(|| written.as_str()?.parse().ok())
        .filter(|port| *port > 0)
}
