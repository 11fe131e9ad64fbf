//! Keeps memcached from overlooking the end of a request over TLS.
//!
//! When a value spans two TLS records, the server takes just that value from the second. It then
//! waits for its socket, though the commands behind the value are already in its TLS library. A record
//! that is still in the socket wakes it, so the last byte of a long request gets one of its own.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Anything shorter fits one record.
const LONG: usize = 8 << 10;

pub(crate) struct LastByteApart<S> {
    stream: S,
    /// Whether a long write has begun since the last flush.
    is_long: bool,
}

impl<S> LastByteApart<S> {
    pub(crate) fn new(stream: S) -> Self {
        Self { stream, is_long: false }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for LastByteApart<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for LastByteApart<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.is_long |= bytes.len() >= LONG;
        let held_back = usize::from(self.is_long && bytes.len() > 1);
        Pin::new(&mut self.stream).poll_write(context, &bytes[..bytes.len() - held_back])
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.is_long = false;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
