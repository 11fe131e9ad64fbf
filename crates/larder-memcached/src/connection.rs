use std::io;
use std::time::Duration;

use futures_util::future::try_join;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::time::timeout;

use crate::address::Address;
use crate::reply::Reply;

pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A connection to one server. One whose exchange failed or was cancelled must be dropped.
pub(crate) struct Connection {
    reader: BufReader<OwnedReadHalf>,
    writer: OwnedWriteHalf,
}

impl Connection {
    pub(crate) async fn open(address: &Address) -> io::Result<Self> {
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address.as_str())).await??;
        stream.set_nodelay(true)?;
        let (reader, writer) = stream.into_split();
        Ok(Self { reader: BufReader::new(reader), writer })
    }

    /// False if the server is known to have closed it while it was idle. Finding that out by
    /// sending would fail an insert, which is not sent twice.
    pub(crate) fn seems_open(&self) -> bool {
        let read = self.reader.get_ref().try_read(&mut [0]);
        read.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Sends `count` commands at once, and reads the reply to each.
    pub(crate) async fn exchange(
        &mut self,
        commands: &[u8],
        count: usize,
    ) -> io::Result<Vec<Reply>> {
        let replies = async {
            let mut replies = Vec::with_capacity(count);
            for _ in 0..count {
                replies.push(Reply::read(&mut self.reader).await?);
            }
            Ok(replies)
        };
        // Reading must not wait for the writing: a server whose replies are not read stops reading.
        Ok(try_join(self.writer.write_all(commands), replies).await?.1)
    }
}
