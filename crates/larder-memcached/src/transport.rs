//! Opening a stream to a server, with TLS and a password if they are set.

use std::time::Duration;

use larder_store::StoreErrorKind;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::address::Address;
use crate::error::Failure;
use crate::greeting;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub(crate) struct Transport {
    /// The user and the password, with a space between them.
    pub(crate) credentials: Option<String>,
    #[cfg(feature = "tls")]
    pub(crate) tls: Option<crate::tls::Tls>,
}

impl Transport {
    pub(crate) async fn open(&self, address: &Address) -> Result<Box<dyn Stream>, Failure> {
        within_connect_timeout(async {
            let mut stream = self.connect(address).await?;
            if let Some(credentials) = &self.credentials {
                log_in(&mut stream, credentials).await?;
            }
            Ok(stream)
        })
        .await
    }

    async fn connect(&self, address: &Address) -> Result<Box<dyn Stream>, Failure> {
        let stream = TcpStream::connect(address.as_str()).await?;
        stream.set_nodelay(true)?;
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return Ok(Box::new(crate::last_byte::LastByteApart::new(
                tls.secure(address.host(), stream).await?,
            )));
        }
        Ok(Box::new(stream))
    }
}

pub(crate) async fn within_connect_timeout<T>(
    step: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    timeout(CONNECT_TIMEOUT, step).await.unwrap_or_else(|_| {
        let cause = format_args!("no answer within {CONNECT_TIMEOUT:?} of connecting");
        Err(Failure::new(StoreErrorKind::Timeout, cause))
    })
}

async fn log_in(stream: &mut Box<dyn Stream>, credentials: &str) -> Result<(), Failure> {
    // A server that wants no password takes this for an item, so it is one that has expired.
    let command = format!("set larder:auth 0 -1 {}\r\n{credentials}\r\n", credentials.len());
    stream.write_all(command.as_bytes()).await?;
    stream.flush().await?;
    // The reply is not quoted, in case it repeats what was sent.
    if greeting::line(&mut BufReader::new(stream)).await? == "STORED" {
        return Ok(());
    }
    Err(Failure::new(StoreErrorKind::Rejected, "the user or the password was refused"))
}
