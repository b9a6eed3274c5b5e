//! A client's socket, which reports its activity and closes gently.

use std::{
    io::{self, IoSlice},
    mem::MaybeUninit,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use super::Connection;
use crate::runtime::batched_stream::BatchedStream;

/// Closing with unread input resets the connection, and the client may lose the refusal that it was sent.
const LINGER: Duration = Duration::from_secs(2);

pub(super) trait Transport: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    #[cfg(feature = "stubs")]
    fn tcp(&self) -> &BatchedStream;
}

impl Transport for BatchedStream {
    #[cfg(feature = "stubs")]
    fn tcp(&self) -> &BatchedStream {
        self
    }
}

#[cfg(feature = "tls")]
impl Transport for tokio_rustls::server::TlsStream<BatchedStream> {
    #[cfg(feature = "stubs")]
    fn tcp(&self) -> &BatchedStream {
        self.get_ref().0
    }
}

pub(super) struct Socket {
    transport: Box<dyn Transport>,
    connection: Arc<Connection>,
    lingering: Option<Pin<Box<Sleep>>>,
    /// What has been read and escaped, and hyper has not taken yet.
    escaped: Bytes,
    /// TLS holds bytes that the socket has not taken.
    is_flushing: bool,
}

impl Socket {
    pub(super) fn new(transport: Box<dyn Transport>, connection: Arc<Connection>) -> Self {
        Self { transport, connection, lingering: None, escaped: Bytes::new(), is_flushing: false }
    }

    /// This socket, with what was read off it and not used put back.
    pub(super) fn after(mut self, unused: &[u8]) -> Self {
        self.escaped = [unused, &self.escaped].concat().into();
        self
    }

    /// Waits, with no buffer, until there is something for hyper: bytes, or an end that it will then meet itself.
    pub(super) fn poll_input(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.escaped.is_empty() {
            let mut bytes = [MaybeUninit::uninit(); 8 << 10];
            let mut buffer = ReadBuf::uninit(&mut bytes);
            if ready!(Pin::new(&mut *self).poll_read(cx, &mut buffer)).is_ok() {
                self.escaped = [buffer.filled(), &self.escaped].concat().into();
            }
        }
        Poll::Ready(())
    }

    #[cfg(feature = "stubs")]
    fn poll_fault(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        use bytes::Buf;

        use super::ConnectionFault;

        match &mut self.connection.activity.state().fault {
            None => return Poll::Ready(Ok(())),
            Some(ConnectionFault::Reset) => self.transport.tcp().set_zero_linger()?,
            Some(ConnectionFault::Send(bytes)) => {
                while !bytes.is_empty() {
                    bytes.advance(ready!(Pin::new(&mut self.transport).poll_write(cx, bytes))?);
                }
                ready!(Pin::new(&mut self.transport).poll_shutdown(cx))?;
            }
        }
        Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.escaped.is_empty() {
            let start = buffer.filled().len();
            ready!(Pin::new(&mut self.transport).poll_read(cx, buffer))?;
            let Some(escaped) = self.connection.activity.note_read(&buffer.filled()[start..]) else {
                return Poll::Ready(Ok(()));
            };
            buffer.set_filled(start);
            self.escaped = escaped.into();
        }
        let count = self.escaped.len().min(buffer.remaining());
        buffer.put_slice(&self.escaped.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        #[cfg(feature = "stubs")]
        ready!(self.poll_fault(cx))?;
        let Poll::Ready(written) = Pin::new(&mut self.transport).poll_write_vectored(cx, slices)? else {
            self.connection.activity.state().is_writing = true;
            return Poll::Pending;
        };
        self.connection.activity.note_write();
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.transport.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.transport).poll_flush(cx);
        if flushed.is_pending() || self.is_flushing {
            self.is_flushing = flushed.is_pending();
            self.connection.activity.state().is_writing = self.is_flushing;
        }
        flushed
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self { transport, connection, lingering, .. } = self.get_mut();
        if lingering.is_none() {
            connection.activity.state().is_writing = true;
            ready!(Pin::new(&mut *transport).poll_shutdown(cx))?;
            if connection.activity.state().has_unread_input {
                *lingering = Some(Box::pin(sleep(LINGER)));
            }
        }
        let mut discarded = [0; 8 << 10];
        while lingering.as_mut().is_some_and(|max_wait| max_wait.as_mut().poll(cx).is_pending()) {
            let mut buffer = ReadBuf::new(&mut discarded);
            if ready!(Pin::new(&mut *transport).poll_read(cx, &mut buffer)).is_err() || buffer.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
