use std::fmt;
use std::sync::Arc;

use larder_store::remote::{Answer, Op, Server};
use larder_store::{Events, Namespace, StoreError};
use redis::Client;
use redis::cluster::ClusterClient;
use redis::sentinel::SentinelClient;

use crate::link::Link;
use crate::topology::Topology;
use crate::{subscription, url};

/// A [`Store`](larder_store::Store) on Redis. Clones are cheap, and share their connections.
#[derive(Clone)]
pub struct RedisStore {
    link: Arc<Link>,
}

impl RedisStore {
    /// Connects to a server, a Cluster or a Sentinel service. The [crate's docs](crate#urls) list
    /// the forms of `url`.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, nothing answers within a few seconds, or the password is refused.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, StoreError> {
        let store = Self::connect_lazy(url)?;
        store.link.connection().await?;
        Ok(store)
    }

    /// As [`connect`](Self::connect), but connects on first use, so that a service can start while
    /// Redis is down. Needs no runtime.
    ///
    /// # Errors
    ///
    /// If the URL is malformed.
    ///
    /// ```
    /// let error = larder_redis::RedisStore::connect_lazy("http://:secret@cache").unwrap_err();
    /// assert!(error.to_string().contains("scheme"));
    /// assert!(!error.to_string().contains("secret"));
    /// ```
    pub fn connect_lazy(url: impl AsRef<str>) -> Result<Self, StoreError> {
        url::parse(url.as_ref()).map(Self::new)
    }

    /// Uses a client that is already configured, with private certificates for instance. Connects
    /// on first use, and turns on `TCP_NODELAY`.
    pub fn from_client(client: Client) -> Self {
        Self::new(Topology::Server(client))
    }

    /// Uses a Cluster client that is already configured. Connects on first use.
    ///
    /// Broadcasts arrive over a connection to one node at a time, which a Cluster client cannot
    /// make. `node` is a client for any node, whose credentials and certificates are used for that.
    pub fn from_cluster_client(cluster: ClusterClient, node: Client) -> Self {
        Self::new(Topology::Cluster { cluster: Box::new(cluster), node })
    }

    /// Uses a Sentinel client that is already configured, and asks for the master. Connects on
    /// first use.
    pub fn from_sentinel_client(sentinel: SentinelClient) -> Self {
        Self::new(Topology::sentinel(sentinel))
    }

    fn new(topology: Topology) -> Self {
        Self { link: Arc::new(Link::new(topology)) }
    }
}

#[doc(hidden)]
impl Server for RedisStore {
    async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        self.link.run(ops).await
    }

    fn listen(&self, namespace: &Namespace) -> Option<Events> {
        Some(subscription::events(Arc::clone(&self.link), namespace.clone()))
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RedisStore").field(&format_args!("{}", self.link.topology)).finish()
    }
}
