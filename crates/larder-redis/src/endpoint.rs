//! Where a server is, and the name by which its certificate is verified.

use std::net::SocketAddr;

use redis::ConnectionAddr::{Tcp, TcpTls};
use redis::io::AsyncDNSResolver;
use redis::{AsyncConnectionConfig, ConnectionAddr, ConnectionInfo, RedisFuture, RedisResult};
use tokio::net::lookup_host;

use crate::credentials::Login;
use crate::wire::Wire;

#[derive(Clone)]
pub(crate) struct Endpoint {
    pub(crate) info: ConnectionInfo,
    /// The name on its certificate, if that is not its host.
    pub(crate) alias: Option<String>,
}

/// Leads every name to one host.
struct Pinned(String);

impl Endpoint {
    pub(crate) fn new(info: ConnectionInfo) -> Self {
        Self { info, alias: None }
    }

    /// Connects to the server at `info`. A Cluster or a sentinel may announce an address that the
    /// server's certificate does not have, so one for any of `aliases` is accepted too.
    pub(crate) async fn reach(
        info: ConnectionInfo,
        aliases: &[String],
        login: &Login,
    ) -> RedisResult<(Self, Wire)> {
        let own = host(info.addr()).map(str::to_owned);
        let mut aliases = aliases.iter().filter(|alias| Some(*alias) != own.as_ref());
        let mut endpoint = Self::new(info);
        loop {
            let error = match endpoint.open(login, AsyncConnectionConfig::new()).await {
                Ok(wire) => return Ok((endpoint, wire)),
                Err(error) => error,
            };
            let may_be_the_name = matches!(endpoint.info.addr(), TcpTls { .. })
                && error.is_io_error()
                && !(error.is_timeout() || error.is_connection_refusal());
            endpoint.alias = Some(aliases.next().filter(|_| may_be_the_name).ok_or(error)?.clone());
        }
    }

    pub(crate) async fn open(
        &self,
        login: &Login,
        config: AsyncConnectionConfig,
    ) -> RedisResult<Wire> {
        let info = login.info(&self.info);
        match (&self.alias, self.info.addr()) {
            (Some(alias), address @ TcpTls { host, port, .. }) => {
                let config = config.set_dns_resolver(Pinned(host.clone()));
                Wire::open(info.set_addr(like(address, alias.clone(), *port)), config).await
            }
            _ => Wire::open(info, config).await,
        }
    }
}

impl AsyncDNSResolver for Pinned {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        _: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        Box::pin(async move { Ok(Box::new(lookup_host((&*self.0, port)).await?) as Box<_>) })
    }
}

/// `None` for a Unix socket.
pub(crate) fn host(address: &ConnectionAddr) -> Option<&str> {
    match address {
        Tcp(host, _) | TcpTls { host, .. } => Some(host),
        _ => None,
    }
}

/// Another address, with the TLS settings of `model`.
pub(crate) fn like(model: &ConnectionAddr, host: String, port: u16) -> ConnectionAddr {
    match model.clone() {
        TcpTls { insecure, tls_params, .. } => TcpTls { host, port, insecure, tls_params },
        _ => Tcp(host, port),
    }
}
