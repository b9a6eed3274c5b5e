//! The bytes of a WebSocket or another protocol, relayed both ways once the upstream has agreed to switch to it.

use std::{io, time::Duration};

use futures::future::BoxFuture;
use http::{StatusCode, header};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split},
    time::{Instant, sleep_until},
};

use crate::{
    Error, Response,
    message::headers,
    pipeline::{plan::RequestPermit, request::Exchange},
    upstream::{Socket, Switched},
};

/// To an extended CONNECT any 2xx would mean that the WebSocket is open.
pub(super) fn check_not_mistaken_for_one(exchange: &Exchange, response: &Response) -> crate::Result<()> {
    let is_connect = exchange.inbound.upgrade.as_ref().is_some_and(|upgrade| upgrade.is_connect);
    if is_connect && response.status().is_success() {
        return Err(Error::protocol("the reply does not open a WebSocket"));
    }
    Ok(())
}

pub(super) fn open(exchange: &Exchange, mut response: Response, permit: RequestPermit) -> Response {
    let inbound = &exchange.inbound;
    let upgrade = inbound.upgrade.as_ref().filter(|upgrade| upgrade.is_granted_by(response.headers()));
    let Some((upgrade, upstream)) = upgrade.zip(socket_of(&mut response)) else {
        return exchange.error_response(&Error::protocol("the reply switches to a protocol that was not asked for"));
    };
    let client = upgrade.client.clone();
    let idle_timeout = exchange.route.merger.idle_timeout.unwrap_or(inbound.plan.server.idle_timeout.0);
    let callers_end = exchange.identity.as_ref().and_then(|identity| identity.end.clone());
    inbound.plan.shared.background_tasks.spawn(async move {
        tokio::select! {
            relayed = relay(client, upstream, idle_timeout) => {
                if let Err(error) = relayed {
                    tracing::debug!("a tunnel ended: {error}");
                }
            }
            () = ended(callers_end) => tracing::debug!("a tunnel ended with its caller's token or session"),
        }
        drop(permit);
    });
    let agreed = response.headers().get(header::UPGRADE).cloned();
    headers::strip_hop_by_hop(response.headers_mut());
    if upgrade.is_connect {
        response.headers_mut().remove(header::SEC_WEBSOCKET_ACCEPT);
        response.headers_mut().remove(header::CONTENT_LENGTH);
        return response.with_status(StatusCode::OK);
    }
    response.headers_mut().extend(upgrade.headers());
    match agreed {
        Some(protocol) => response.with_header(header::UPGRADE, protocol),
        None => response,
    }
}

type Opening = BoxFuture<'static, io::Result<Box<dyn Socket>>>;

fn socket_of(response: &mut Response) -> Option<Opening> {
    let extensions = response.0.extensions_mut();
    if let Some(switched) = extensions.remove::<Switched>() {
        return Some(Box::pin(std::future::ready(Ok(switched.take()?))));
    }
    // An adapter in code may have made the call with a hyper client of its own.
    Some(Box::pin(upgraded(extensions.remove::<OnUpgrade>()?)))
}

async fn upgraded(upgrade: OnUpgrade) -> io::Result<Box<dyn Socket>> {
    Ok(Box::new(TokioIo::new(upgrade.await.map_err(io::Error::other)?)))
}

async fn ended(end: Option<impl Future<Output = ()>>) {
    match end {
        Some(end) => end.await,
        None => std::future::pending().await,
    }
}

async fn relay(client: OnUpgrade, upstream: Opening, idle_timeout: Duration) -> io::Result<()> {
    let (client, upstream) = tokio::try_join!(upgraded(client), upstream)?;
    let (from_client, to_client) = split(client);
    let (from_upstream, to_upstream) = split(upstream);
    let moved = Mutex::new(Instant::now());
    let both =
        async { tokio::try_join!(copy(from_client, to_upstream, &moved), copy(from_upstream, to_client, &moved)) };
    let due = || *moved.lock() + idle_timeout;
    let stalled = async {
        while due() > Instant::now() {
            sleep_until(due()).await;
        }
    };
    tokio::select! {
        ended = both => ended.map(drop),
        () = stalled => Err(io::ErrorKind::TimedOut.into()),
    }
}

async fn copy(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    moved: &Mutex<Instant>,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(8 << 10);
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
        *moved.lock() = Instant::now();
    }
    to.shutdown().await
}
