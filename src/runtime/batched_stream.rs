//! A TCP stream whose small reads and writes are made beside those of the thread's other streams.
//!
//! It reads as soon as the event loop finds it readable, before any task runs, and it writes in the thread's
//! next [batch](super::batching). To its owner, both look like a little more of the kernel's buffers.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Wake, Waker, ready},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    task::coop::poll_proceed,
};

use super::{batching, poll_once};

const MAX_READ_AHEAD: usize = 4 << 10;
const MAX_DEFERRED: usize = 16 << 10;
/// How long a peer that has stopped reading may take over the last bytes of a stream that was dropped.
const MAX_LINGER: Duration = Duration::from_secs(15);

pub(crate) struct BatchedStream {
    shared: Arc<Shared>,
    /// Wakes `shared`, which then does the reading and writing.
    waker: Waker,
}

struct Shared(Mutex<Option<StreamState>>);

struct StreamState {
    stream: TcpStream,
    /// What was read ahead. No bytes mean the end.
    received: Option<io::Result<Vec<u8>>>,
    /// A large body is better read straight into its owner's buffer.
    reads_ahead: bool,
    unsent: Vec<u8>,
    send_error: Option<io::ErrorKind>,
    /// The owner, while it waits.
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl BatchedStream {
    pub(crate) fn new(stream: TcpStream) -> Self {
        let state = StreamState {
            stream,
            received: None,
            reads_ahead: false,
            unsent: Vec::new(),
            send_error: None,
            reader: None,
            writer: None,
        };
        let shared = Arc::new(Shared(Mutex::new(Some(state))));
        Self { waker: shared.clone().into(), shared }
    }

    /// Has the stream reset, and not closed, when it is dropped.
    #[cfg(feature = "stubs")]
    pub(crate) fn set_zero_linger(&self) -> io::Result<()> {
        self.shared.0.lock().as_ref().map_or(Ok(()), |state| state.stream.set_zero_linger())
    }

    fn with<T>(&self, work: impl FnOnce(&mut StreamState) -> Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.shared.0.lock().as_mut().map_or(Poll::Ready(Err(io::ErrorKind::NotConnected.into())), work)
    }
}

impl StreamState {
    fn send(&mut self, own: &Waker) {
        while !self.unsent.is_empty() {
            match poll_once(self.stream.write(&self.unsent), own) {
                Poll::Pending => return,
                Poll::Ready(Ok(count)) if count == self.unsent.len() => self.unsent = Vec::new(),
                Poll::Ready(Ok(count @ 1..)) => {
                    self.unsent.drain(..count);
                }
                Poll::Ready(failed) => {
                    self.send_error = Some(failed.map_or_else(|error| error.kind(), |_| io::ErrorKind::WriteZero));
                    self.unsent = Vec::new();
                }
            }
        }
    }

    fn poll_sent(&mut self, own: &Waker, cx: &Context<'_>) -> Poll<io::Result<()>> {
        self.send(own);
        if !self.unsent.is_empty() {
            self.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        Poll::Ready(self.check())
    }

    fn check(&self) -> io::Result<()> {
        match self.send_error {
            Some(kind) => Err(kind.into()),
            None => Ok(()),
        }
    }

    /// Gives the reader, if there is now something for it.
    fn receive(&mut self, own: &Waker) -> Option<Waker> {
        self.reader.as_ref()?;
        let Poll::Ready(_) = poll_once(poll_fn(|cx| self.stream.poll_read_ready(cx)), own) else { return None };
        if self.reads_ahead {
            let mut bytes = Vec::with_capacity(MAX_READ_AHEAD);
            let Poll::Ready(read) = poll_once(self.stream.read_buf(&mut bytes), own) else { return None };
            self.received = Some(read.map(|_| bytes));
        }
        self.reader.take()
    }
}

impl Wake for Shared {
    fn wake(self: Arc<Self>) {
        let own = Waker::from(self.clone());
        let mut locked = self.0.lock();
        let Some(state) = locked.as_mut() else { return };
        state.send(&own);
        let reader = state.receive(&own);
        let writer = if state.unsent.is_empty() { state.writer.take() } else { None };
        drop(locked);
        if let Some(reader) = reader {
            reader.wake();
        }
        if let Some(writer) = writer {
            writer.wake();
        }
    }
}

impl AsyncRead for BatchedStream {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.with(|state| {
            if let Some(reader) = &mut state.reader {
                reader.clone_from(cx.waker());
                return Poll::Pending;
            }
            if let Some(mut bytes) = state.received.take().transpose()? {
                let count = bytes.len().min(buffer.remaining());
                buffer.put_slice(&bytes[..count]);
                if count < bytes.len() {
                    state.received = Some(Ok(bytes.split_off(count)));
                }
                return Poll::Ready(Ok(()));
            }
            let budget = ready!(poll_proceed(cx));
            let start = buffer.filled().len();
            let read = poll_fn(|cx| Pin::new(&mut state.stream).poll_read(cx, buffer));
            let polled = poll_once(read, &self.waker);
            if polled.is_ready() {
                budget.made_progress();
                state.reads_ahead = buffer.filled().len() - start < MAX_READ_AHEAD && batching::is_one_thread();
            } else {
                state.reader = Some(cx.waker().clone());
            }
            polled
        })
    }
}

impl AsyncWrite for BatchedStream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let size: usize = slices.iter().map(|slice| slice.len()).sum();
        let mut is_due = false;
        let written = self.with(|state| {
            state.check()?;
            if state.unsent.len() + size > MAX_DEFERRED {
                ready!(state.poll_sent(&self.waker, cx))?;
            }
            if size > MAX_DEFERRED {
                return Pin::new(&mut state.stream).poll_write_vectored(cx, slices);
            }
            is_due = state.unsent.is_empty() && size > 0;
            state.unsent.reserve(size);
            for slice in slices {
                state.unsent.extend_from_slice(slice);
            }
            Poll::Ready(Ok(size))
        });
        if is_due {
            batching::defer(self.waker.clone());
        }
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.with(|state| {
            ready!(state.poll_sent(&self.waker, cx))?;
            Pin::new(&mut state.stream).poll_shutdown(cx)
        })
    }
}

impl Drop for BatchedStream {
    /// The stream holds `waker`, and so must be taken out for either to be freed.
    fn drop(&mut self) {
        let Some(mut state) = self.shared.0.lock().take() else { return };
        state.send(Waker::noop());
        let StreamState { mut stream, unsent, .. } = state;
        if !unsent.is_empty()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(async move { tokio::time::timeout(MAX_LINGER, stream.write_all(&unsent)).await });
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    async fn pair() -> (BatchedStream, BatchedStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (BatchedStream::new(near), BatchedStream::new(listener.accept().await.unwrap().0))
    }

    #[tokio::test]
    async fn bytes_arrive_in_order_whatever_the_sizes_of_writes_and_reads() {
        let (mut near, mut far) = pair().await;
        let mut rng = fastrand::Rng::with_seed(13);
        let mut size =
            move || rng.choice([1, 100, MAX_READ_AHEAD, MAX_DEFERRED, 1 << 20]).map(|max| rng.usize(1..=max));
        let pieces: Vec<_> = (0..200).map(|rank| vec![rank as u8; size().unwrap()]).collect();
        let sent = pieces.concat();
        tokio::spawn(async move {
            for piece in pieces {
                near.write_all(&piece).await.unwrap();
                if piece.len() % 2 == 0 {
                    tokio::task::yield_now().await;
                }
            }
        });
        let mut received = Vec::<u8>::new();
        let mut buffer = vec![0; 1 << 20];
        while let count @ 1.. = far.read(&mut buffer[..size().unwrap()]).await.unwrap() {
            received.extend(&buffer[..count]);
        }
        assert!(received == sent);
    }

    #[tokio::test]
    async fn what_was_written_is_delivered_though_the_stream_is_dropped_while_its_peer_is_full() {
        let (mut near, mut far) = pair().await;
        let mut written = 0;
        while let Ok(count) = tokio::time::timeout(Duration::from_millis(50), near.write(&[0; 1000])).await {
            written += count.unwrap();
        }
        drop(near);
        assert_eq!(far.read_to_end(&mut Vec::new()).await.unwrap(), written);
    }

    #[tokio::test]
    async fn a_stream_that_is_dropped_while_it_waits_to_read_is_closed() {
        let (mut near, mut far) = pair().await;
        assert!(poll_once(near.read(&mut [0]), Waker::noop()).is_pending());
        drop(near);
        assert_eq!(far.read(&mut [0]).await.unwrap(), 0);
    }
}
