//! A client that sends exactly the bytes it is given.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    time::Duration,
};

use serde_json::Value;

#[derive(Debug, Default)]
pub(crate) struct Reply {
    /// 0 if the connection broke first.
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
}

impl Reply {
    pub(crate) fn read(mut stream: impl Read) -> Self {
        let mut bytes = Vec::new();
        _ = stream.read_to_end(&mut bytes);
        let Some(end) = memchr::memmem::find(&bytes, b"\r\n\r\n") else { return Self::default() };
        let head = String::from_utf8_lossy(&bytes[..end]).into_owned();
        let mut reply = Self { status: head[9..12].parse().unwrap(), head, body: bytes[end + 4..].into() };
        if reply.header("transfer-encoding") == "chunked" {
            reply.body = unchunk(&reply.body).unwrap_or_else(|| b"(broken chunks)".into());
        }
        reply
    }

    /// All its lines, joined by ` | `.
    pub(crate) fn header(&self, name: &str) -> String {
        let lines = self
            .head
            .lines()
            .filter_map(|line| line.split_once(": "))
            .filter(|(known, _)| known.eq_ignore_ascii_case(name));
        lines.map(|(_, value)| value).collect::<Vec<_>>().join(" | ")
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {} {}", self.status, self.text()))
    }
}

fn unchunk(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let end = memchr::memmem::find(rest, b"\r\n")?;
        match usize::from_str_radix(std::str::from_utf8(&rest[..end]).ok()?, 16).ok()? {
            0 => return Some(body),
            size => {
                body.extend(rest.get(end + 2..end + 2 + size)?);
                rest = rest.get(end + 4 + size..)?;
            }
        }
    }
}

pub(crate) trait Endpoint {
    fn socket(&self) -> SocketAddr;

    fn open(&self, first: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(self.socket()).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        _ = stream.write_all(first);
        stream
    }

    /// `line` is the method and target.
    fn send(&self, line: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Reply {
        let (body, host) = (body.as_ref(), format!("Host: {}", self.socket()));
        let host = (!headers.iter().any(|header| header.starts_with("Host:"))).then_some(&*host);
        let lines: String = headers.iter().copied().chain(host).map(|header| format!("{header}\r\n")).collect();
        let head = format!("{line} HTTP/1.1\r\nConnection: close\r\n{lines}Content-Length: {}\r\n\r\n", body.len());
        Reply::read(self.open(&[head.as_bytes(), body].concat()))
    }

    fn get(&self, target: &str) -> Reply {
        self.send(&format!("GET {target}"), &[], "")
    }

    fn get_with(&self, target: &str, header: &str) -> Reply {
        self.send(&format!("GET {target}"), &[header], "")
    }

    fn post(&self, target: &str, body: impl ToString) -> Reply {
        self.send(&format!("POST {target}"), &[], body.to_string())
    }
}

impl Endpoint for SocketAddr {
    fn socket(&self) -> SocketAddr {
        *self
    }
}

impl Endpoint for tom::stub::StubServer {
    fn socket(&self) -> SocketAddr {
        self.address()
    }
}
