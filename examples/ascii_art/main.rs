//! A worker that draws a PNG or JPEG as ASCII art.
//!
//! ```sh
//! cargo run -- serve --config examples/ascii_art/gateway.toml
//! cargo run --example ascii_art -- tcp://127.0.0.1:5555 localhost:9000   # the hosts it may fetch from
//! curl 'localhost:8080/?image_url=http://localhost:9000/cat.png&width=100'
//! ```

use std::{io::Cursor, time::Duration};

use image::{ImageReader, Limits, imageops::FilterType};
use reqwest::{Client, Url, redirect::Policy};
use serde_json::{Value, json};
use zeromq::{RepSocket, Socket, SocketRecv, SocketSend};

const MAX_BYTES: usize = 5 << 20;
const MAX_SIDE: u32 = 4096;
const MAX_COLUMNS: u32 = 400;
/// From dark to light.
const SHADES: &[u8] = b"@%#*+=-:. ";

/// The status to answer with, and why.
type Refusal = (u16, String);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1);
    let gateway = arguments.next().ok_or("usage: ascii_art tcp://ADDRESS ALLOWED_HOST[:PORT]...")?;
    let painter = Painter::new(arguments.collect())?;
    loop {
        let mut socket = RepSocket::new();
        socket.connect(&gateway).await?;
        while let Ok(message) = socket.recv().await {
            let job: Value = message.get(0).and_then(|frame| serde_json::from_slice(frame).ok()).unwrap_or_default();
            let (status, body) = painter.paint(&job["query"]).await.map_or_else(|refusal| refusal, |art| (200, art));
            let answer = json!({ "status": status, "headers": { "content-type": "text/plain" }, "body": body + "\n" });
            if socket.send(answer.to_string().into()).await.is_err() {
                break;
            }
        }
    }
}

struct Painter {
    client: Client,
    allowed: Vec<String>,
}

impl Painter {
    fn new(allowed: Vec<String>) -> reqwest::Result<Self> {
        #[allow(deprecated, reason = "it is the provider that the gateway is built with")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let hosts = allowed.clone();
        let redirects = Policy::custom(move |next| {
            if next.previous().len() < 5 && is_allowed(next.url(), &hosts) { next.follow() } else { next.stop() }
        });
        Ok(Self {
            client: Client::builder().redirect(redirects).no_proxy().timeout(Duration::from_secs(5)).build()?,
            allowed,
        })
    }

    async fn paint(&self, query: &Value) -> Result<String, Refusal> {
        let url = query["image_url"]
            .as_str()
            .and_then(|url| Url::parse(url).ok())
            .ok_or((400, "image_url must be a URL".into()))?;
        let columns =
            query["width"].as_str().unwrap_or("100").parse().ok().filter(|columns| (1..=MAX_COLUMNS).contains(columns));
        let columns = columns.ok_or((400, format!("width must be from 1 to {MAX_COLUMNS}")))?;
        if !is_allowed(&url, &self.allowed) {
            return Err((403, "this worker may not fetch from that host".into()));
        }
        draw(&self.fetch(url).await?, columns)
            .map_err(|error| (422, format!("not a PNG or JPEG of at most {MAX_SIDE} pixels a side: {error}")))
    }

    async fn fetch(&self, url: Url) -> Result<Vec<u8>, Refusal> {
        let failed = || (502, "the picture could not be fetched".to_owned());
        let mut response = self
            .client
            .get(url)
            .send()
            .await
            .ok()
            .filter(|response| response.status().is_success())
            .ok_or_else(failed)?;
        let mut bytes = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|_| failed())? {
            bytes.extend_from_slice(&chunk);
            if bytes.len() > MAX_BYTES {
                return Err((422, format!("the picture is larger than {MAX_BYTES} bytes")));
            }
        }
        Ok(bytes)
    }
}

/// A host that is listed with no port is allowed only on its scheme's usual one.
fn is_allowed(url: &Url, allowed: &[String]) -> bool {
    let host = url.host_str().unwrap_or_default();
    let authority = url.port().map_or(host.into(), |port| format!("{host}:{port}"));
    matches!(url.scheme(), "http" | "https") && allowed.contains(&authority)
}

fn draw(bytes: &[u8], columns: u32) -> image::ImageResult<String> {
    let (mut reader, mut limits) = (ImageReader::new(Cursor::new(bytes)).with_guessed_format()?, Limits::default());
    (limits.max_image_width, limits.max_image_height) = (Some(MAX_SIDE), Some(MAX_SIDE));
    reader.limits(limits);
    let picture = reader.decode()?;
    // A character is about twice as tall as it is wide.
    let rows = (picture.height() * columns / picture.width().max(1) / 2).clamp(1, MAX_COLUMNS);
    let small = picture.resize_exact(columns, rows, FilterType::Triangle).into_luma_alpha8();
    let shade = |[light, opacity]: [u8; 2]| {
        let on_white = 255 - (255 - usize::from(light)) * usize::from(opacity) / 255;
        char::from(SHADES[on_white * SHADES.len() / 256])
    };
    Ok(small.rows().map(|row| row.map(|pixel| shade(pixel.0)).collect::<String>()).collect::<Vec<_>>().join("\n"))
}

#[cfg(test)]
mod tests {
    use image::{GrayImage, ImageFormat};
    use tom::stub::{Stub, StubServer};

    use super::*;

    fn half_black(width: u32, format: ImageFormat) -> Vec<u8> {
        let mut bytes = Cursor::new(Vec::new());
        GrayImage::from_fn(width, 16, |x, _| [if x < width / 2 { 0 } else { 255 }].into())
            .write_to(&mut bytes, format)
            .unwrap();
        bytes.into_inner()
    }

    #[tokio::test]
    async fn it_draws_what_it_may_fetch_and_nothing_else() {
        let (allowed, other) = (StubServer::start().unwrap(), StubServer::start().unwrap().strict());
        for stub in [
            Stub::get("/a.png").body(half_black(64, ImageFormat::Png)),
            Stub::get("/a.jpg").body(half_black(64, ImageFormat::Jpeg)),
            Stub::get("/wide.png").body(half_black(5000, ImageFormat::Png)),
            Stub::get("/huge").body(vec![b'x'; MAX_BYTES + 1]),
            Stub::get("/away").status(302).header("Location", &other.url()),
        ] {
            allowed.add(stub).unwrap();
        }
        let painter = Painter::new(vec![allowed.address().to_string()]).unwrap();
        let paint = async |url: String| {
            painter.paint(&json!({ "image_url": url, "width": "8" })).await.map_err(|(status, _)| status)
        };

        for name in ["a.png", "a.jpg"] {
            let art = paint(format!("{}/{name}", allowed.url())).await.unwrap();
            assert!(art.len() == 8 && art.starts_with("@@@") && art.ends_with("   "), "{art:?}");
        }
        for (name, status) in [("wide.png", 422), ("huge", 422), ("away", 502)] {
            assert_eq!(paint(format!("{}/{name}", allowed.url())).await, Err(status), "{name}");
        }
        assert_eq!(paint(other.url()).await, Err(403));
    }
}
