//! A WebSocket's bytes, relayed both ways once the upstream has agreed to it.

use std::{io, time::Duration};

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split},
    time::{Instant, sleep_until},
};

use crate::{Error, Response, headers, plan::Seat, problem, request::Arrival};

pub(crate) fn open(arrival: &Arrival, mut response: Response, seat: Seat) -> Response {
    let Some((client, upstream)) = arrival.upgrade.clone().zip(response.0.extensions_mut().remove::<OnUpgrade>())
    else {
        return problem::response(&Error::protocol("the reply switches protocols, but is no WebSocket"));
    };
    let idle_timeout = arrival.plan.server.idle_timeout.0;
    arrival.plan.shared.writes.spawn(async move {
        if let Err(error) = relay(client, upstream, idle_timeout).await {
            tracing::debug!("a WebSocket ended: {error}");
        }
        drop(seat);
    });
    headers::set_websocket_upgrade(response.headers_mut());
    response
}

async fn relay(client: OnUpgrade, upstream: OnUpgrade, idle_timeout: Duration) -> io::Result<()> {
    let (client, upstream) = tokio::try_join!(client, upstream).map_err(io::Error::other)?;
    let ((from_client, to_client), (from_upstream, to_upstream)) =
        (split(TokioIo::new(client)), split(TokioIo::new(upstream)));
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
