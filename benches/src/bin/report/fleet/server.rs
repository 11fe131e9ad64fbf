//! Where a running server is, and how a cache joins it.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use larder::memcached::MemcachedStore;
use larder::redis::RedisStore;
use larder::{Builder, Cache, Shared};
use larder_benches::contender::Bounds;
use larder_benches::workload::KEYS;
use larder_test_servers::Proxy;
use tokio::runtime::Runtime;

/// Ample for a cache on loopback to subscribe to its store's broadcasts.
pub(super) const SETTLING: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Redis,
    Memcached,
}

impl Kind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Redis => "redis",
            Self::Memcached => "memcached",
        }
    }
}

pub(super) struct Server {
    pub(super) kind: Kind,
    pub(super) address: String,
}

impl Server {
    /// Each call makes connections of its own, as another process would.
    pub(super) async fn share(&self, name: &str) -> Result<Shared> {
        Ok(match self.kind {
            Kind::Redis => Shared::new(name, RedisStore::connect(self.url()).await?),
            Kind::Memcached => Shared::new(name, MemcachedStore::connect([&self.address]).await?),
        })
    }

    pub(super) fn url(&self) -> String {
        format!("{}://{}", self.kind.name(), self.address)
    }

    /// A proxy that counts round trips, and this server as seen through it.
    pub(super) fn behind_proxy(&self) -> (Proxy, Self) {
        let proxy = Proxy::start(&self.address);
        let address = proxy.address();
        (proxy, Self { kind: self.kind, address })
    }
}

/// The same as those of the hit benchmark.
pub(super) fn settings() -> Builder<u64, u64, Infallible> {
    let Bounds { capacity, ttl } = Bounds::of(2 * KEYS as usize);
    Cache::pull_through().capacity(capacity).ttl(ttl)
}

/// One thread for callers and connections alike.
pub(super) fn runtime() -> Result<Runtime> {
    Ok(tokio::runtime::Builder::new_current_thread().enable_all().build()?)
}
