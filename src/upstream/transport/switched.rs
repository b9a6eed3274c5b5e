//! A connection that its upstream has switched to another protocol.

use std::{io::Cursor, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, join, split};

use super::dial::Socket;

/// It is among the extensions of a 101, which must be `Clone`.
#[derive(Clone)]
pub(crate) struct Switched(Arc<Mutex<Option<Box<dyn Socket>>>>);

impl Switched {
    /// `unread` came behind the 101, and is the new protocol's.
    pub(super) fn new(socket: Box<dyn Socket>, unread: Bytes) -> Self {
        let (reader, writer) = split(socket);
        Self(Arc::new(Mutex::new(Some(Box::new(join(Cursor::new(unread).chain(reader), writer))))))
    }

    pub(crate) fn take(&self) -> Option<Box<dyn Socket>> {
        self.0.lock().take()
    }
}
