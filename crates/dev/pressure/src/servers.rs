use std::time::Duration;

use anyhow::Result;
use larder::Shared;
use larder::memcached::MemcachedStore;
use larder::redis::RedisStore;
use larder_test_servers::{Memcached, Proxy, Redis};

pub(crate) const NAME: &str = "rows";

pub(crate) enum Server {
    Redis(Redis),
    Memcached(Memcached),
}

/// A way to a server, which is direct if there is no proxy.
pub(crate) struct Route<'a> {
    pub(crate) server: &'a Server,
    pub(crate) proxy: Option<Proxy>,
}

impl Server {
    /// One of each kind, each started when it is reached.
    pub(crate) fn each() -> impl Iterator<Item = Self> + Send {
        let starts: [fn() -> Self; 2] = [
            || Self::Redis(Redis::start()),
            || Self::Memcached(Memcached::start_with(&["-m", "2048"])),
        ];
        starts.into_iter().map(|start| start())
    }

    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Redis(_) => "Redis",
            Self::Memcached(_) => "memcached",
        }
    }

    pub(crate) fn address(&self) -> String {
        match self {
            Self::Redis(redis) => redis.address(),
            Self::Memcached(memcached) => memcached.address(),
        }
    }

    pub(crate) fn items(&self) -> u64 {
        match self {
            Self::Redis(redis) => redis.query(&["DBSIZE"]),
            Self::Memcached(memcached) => memcached.stat("curr_items"),
        }
    }

    pub(crate) fn restart(&mut self) {
        match self {
            Self::Redis(redis) => redis.restart(),
            Self::Memcached(memcached) => memcached.restart(),
        }
    }

    pub(crate) fn set_frozen(&self, is_frozen: bool) {
        match (self, is_frozen) {
            (Self::Redis(redis), true) => redis.pause(),
            (Self::Redis(redis), false) => redis.resume(),
            (Self::Memcached(memcached), true) => memcached.pause(),
            (Self::Memcached(memcached), false) => memcached.resume(),
        }
    }

    pub(crate) fn at(&self, distance: Duration) -> Route<'_> {
        let proxy = || Proxy::start_at_distance(&self.address(), distance);
        Route { server: self, proxy: (!distance.is_zero()).then(proxy) }
    }
}

impl Route<'_> {
    pub(crate) fn address(&self) -> String {
        self.proxy.as_ref().map_or_else(|| self.server.address(), Proxy::address)
    }

    /// Connections of its own, as another process would have.
    pub(crate) async fn shared(&self) -> Result<Shared> {
        let address = self.address();
        Ok(match self.server {
            Server::Redis(_) => {
                Shared::new(NAME, RedisStore::connect(format!("redis://{address}")).await?)
            }
            Server::Memcached(_) => Shared::new(NAME, MemcachedStore::connect([address]).await?),
        })
    }
}
