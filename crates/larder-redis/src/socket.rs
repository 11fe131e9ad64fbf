//! A TCP connection that is opened here, so that its bytes can be counted as they cross.

use std::io;

use futures_util::future::select_ok;
use larder_lease::Meter;
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::SockRef;
use redis::{AsyncConnectionConfig, ConnectionInfo, RedisResult};
use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinHandle;

/// Closes the connection when it is dropped.
pub(crate) struct Socket {
    pub(crate) meter: Meter,
    driver: JoinHandle<()>,
}

impl Socket {
    pub(crate) async fn open(
        address: (&str, u16),
        info: &ConnectionInfo,
        config: AsyncConnectionConfig,
    ) -> RedisResult<(MultiplexedConnection, Self)> {
        let dials: Vec<_> =
            lookup_host(address).await?.map(|it| Box::pin(TcpStream::connect(it))).collect();
        if dials.is_empty() {
            return Err(io::Error::other("the host has no address").into());
        }
        let (stream, _) = select_ok(dials).await?;
        configure(&stream, info.tcp_settings())?;
        let (meter, settings) = (Meter::default(), info.redis_settings());
        let (server, driver) =
            MultiplexedConnection::new_with_config(settings, meter.on(stream), config).await?;
        Ok((server, Self { meter, driver: tokio::spawn(driver) }))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

fn configure(stream: &TcpStream, settings: &TcpSettings) -> io::Result<()> {
    let socket = SockRef::from(stream);
    settings.keepalive().map(|keepalive| socket.set_tcp_keepalive(keepalive)).transpose()?;
    #[cfg(any(target_os = "android", target_os = "fuchsia", target_os = "linux"))]
    socket.set_tcp_user_timeout(settings.user_timeout())?;
    stream.set_nodelay(true)
}
