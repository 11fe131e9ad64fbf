//! Shows that a large request or reply is under way, long before it is complete.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Counts the bytes that a server is seen to send or take. Clones share the count.
#[derive(Clone, Debug, Default)]
pub struct Meter(Arc<AtomicU64>);

/// A stream with a [`Meter`].
#[derive(Debug)]
pub struct Metered<S> {
    stream: S,
    meter: Meter,
    /// Only a write that had to wait shows that the server reads. Others just fill a buffer.
    is_full: bool,
}

impl Meter {
    /// Counts what crosses `stream`.
    pub fn on<S>(&self, stream: S) -> Metered<S> {
        Metered { stream, meter: self.clone(), is_full: false }
    }

    /// The count so far.
    pub fn bytes(&self) -> u64 {
        self.0.load(Relaxed)
    }

    /// Counts bytes that cross in another way.
    pub fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes as u64, Relaxed);
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Metered<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        self.meter.add(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Metered<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        if let (true, Poll::Ready(Ok(len))) = (self.is_full, &written) {
            self.meter.add(*len);
        }
        self.is_full = written.is_pending();
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn bytes_count_once_the_other_end_has_sent_them_or_made_room_for_them() {
        let (meter, (near, mut far)) = (Meter::default(), duplex(4));
        let mut near = meter.on(near);
        assert!(near.write_all(b"123456").now_or_never().is_none());
        assert_eq!(meter.bytes(), 0);
        far.read_exact(&mut [0; 4]).await.unwrap();
        near.write_all(b"56").await.unwrap();
        far.write_all(b"abc").await.unwrap();
        near.read_exact(&mut [0; 3]).await.unwrap();
        assert_eq!(meter.bytes(), 5);
    }
}
