//! A socket to an upstream. It keeps no buffer, task or timer, so an idle one costs next to nothing.

use std::{
    cell::RefCell,
    io,
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncReadExt, ReadBuf},
    time::Instant,
};

use crate::{
    runtime::poll_once,
    upstream::{pool::Pooled, transport::dial::Socket},
};

const SMALL_READ: usize = 16 << 10;
const MAX_READ: usize = 256 << 10;

thread_local! {
    /// Small reads land here and are copied out, so that a call holds no buffer while it waits.
    static LANDING: RefCell<Box<[u8]>> = RefCell::new(vec![0; SMALL_READ].into());
}

pub(super) struct Connection {
    pub(super) socket: Box<dyn Socket>,
    opened: Instant,
    pub(super) is_reused: bool,
    /// It grows while reads fill it, and shrinks when they do not.
    read_size: usize,
}

impl Connection {
    pub(super) fn new(socket: Box<dyn Socket>) -> Self {
        Self { socket, opened: Instant::now(), is_reused: false, read_size: SMALL_READ }
    }

    /// For the next call.
    pub(super) fn reset(&mut self) {
        self.is_reused = true;
        self.read_size = SMALL_READ;
    }

    /// What has arrived. No bytes mean that the upstream has closed the connection.
    pub(super) fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        let bytes = ready!(if self.read_size > SMALL_READ { self.poll_large(cx) } else { self.poll_small(cx) })?;
        if bytes.len() == self.read_size {
            self.read_size = (self.read_size * 4).min(MAX_READ);
        } else if bytes.len() < self.read_size / 4 {
            self.read_size = (self.read_size / 4).max(SMALL_READ);
        }
        Poll::Ready(Ok(bytes))
    }

    fn poll_small(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        LANDING.with_borrow_mut(|landing| {
            let mut buffer = ReadBuf::new(landing);
            ready!(Pin::new(&mut self.socket).poll_read(cx, &mut buffer))?;
            Poll::Ready(Ok(Bytes::copy_from_slice(buffer.filled())))
        })
    }

    fn poll_large(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        let mut buffer = Vec::with_capacity(self.read_size);
        ready!(pin!(self.socket.read_buf(&mut buffer)).poll(cx))?;
        // A few bytes must not keep a large buffer alive.
        if buffer.len() < buffer.capacity() / 4 {
            return Poll::Ready(Ok(Bytes::copy_from_slice(&buffer)));
        }
        Poll::Ready(Ok(buffer.into()))
    }
}

impl Pooled for Connection {
    fn opened(&self) -> Instant {
        self.opened
    }

    /// Between calls an upstream has nothing to say, so a byte ends the connection as a close does.
    fn is_ready(&mut self) -> bool {
        poll_once(self.socket.read(&mut [0]), Waker::noop()).is_pending()
    }
}
