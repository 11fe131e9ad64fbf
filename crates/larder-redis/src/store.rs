use std::fmt;
use std::sync::Arc;

use larder_lease::{Answer, Meter, Op, Server};
use larder_store::{Events, Namespace, StoreError};
use redis::Client;
use redis::cluster::ClusterClient;
use redis::sentinel::SentinelClient;

use crate::credentials::{CredentialSource, Credentials};
use crate::dialer::Dialer;
use crate::directory::Directory;
use crate::router::Router;
use crate::runtimes::PerRuntime;
use crate::sentinel::Sentinels;
use crate::topology::Topology;
use crate::{subscription, url};

/// A [`Store`](larder_store::Store) on Redis. Clones are cheap, and share their connections.
///
/// It works from any Tokio runtime that has I/O and time enabled. Each runtime that uses it has
/// connections of its own, so it does not matter whether another is idle or has ended.
#[derive(Clone)]
pub struct RedisStore(Arc<Inner>);

struct Inner {
    topology: Topology,
    dialer: Arc<Dialer>,
    directory: Arc<Directory>,
    routers: PerRuntime<Router>,
}

impl RedisStore {
    /// Connects to a server, a Cluster or a Sentinel service. The [crate's docs](crate#urls) list
    /// the forms of `url`.
    ///
    /// # Errors
    ///
    /// If the URL is malformed, or [`check`](Self::check) fails.
    pub async fn connect(url: impl AsRef<str>) -> Result<Self, StoreError> {
        let store = Self::connect_lazy(url)?;
        store.check().await?;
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
        Self::new(Topology::Server(Box::new(client.get_connection_info().clone())))
    }

    /// Uses a Cluster client that is already configured. Connects on first use.
    ///
    /// `node` is a client for any node. The store connects to each node with its credentials and
    /// certificates, and `cluster` finds the nodes while that one is down.
    ///
    /// If those settings reach no master, calls go through `cluster`, with a warning in the log.
    /// One dead node can then fail them all.
    pub fn from_cluster_client(cluster: ClusterClient, node: Client) -> Self {
        let seeds = vec![node.get_connection_info().clone()];
        Self::new(Topology::Cluster { seeds, client: Some(Box::new(cluster)) })
    }

    /// Uses a Sentinel client that is already configured, and asks for the master. Connects on
    /// first use.
    ///
    /// The client finds the service, for which it needs the right to `SENTINEL MASTERS`. From then
    /// on the store asks the sentinels itself.
    pub fn from_sentinel_client(sentinel: SentinelClient) -> Self {
        Self::new(Topology::Sentinel(Sentinels::behind(sentinel)))
    }

    /// Gets credentials from `callback`, in place of those in the URL or client, for every
    /// connection and subscription that is opened, and again for each before they
    /// [expire](Credentials::expires_in). Returns a new store, which connects on first use.
    ///
    /// The callback has ten seconds, and should keep a token that is costly to get. The text of its
    /// error is shown to people, so it must hold no secret.
    ///
    /// Sentinels keep the password in the URL. A configured Sentinel client keeps its own
    /// credentials for the `ROLE` command by which it checks the master.
    ///
    /// ```
    /// use larder_redis::{Credentials, RedisStore};
    ///
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), larder_store::StoreError> {
    /// let store = RedisStore::connect_lazy("redis://cache")?.with_credentials(|| async {
    ///     std::env::var("UNSET_REDIS_TOKEN").map(|token| Credentials::new("app", token))
    /// });
    /// let error = store.check().await.unwrap_err();
    /// assert!(error.to_string().contains("environment variable not found"));
    /// # Ok(())
    /// # }
    /// ```
    #[must_use]
    pub fn with_credentials<F, E>(self, callback: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: fmt::Display,
    {
        Self::with_source(self.0.topology.clone(), CredentialSource::new(callback))
    }

    /// Connects now, if the store has not yet, as [`connect`](Self::connect) does. What only
    /// weakens the store, such as no right to subscribe, is a warning in the log.
    ///
    /// # Errors
    ///
    /// If nothing answers within a few seconds, the credentials are refused, or the server is of no
    /// use: a read-only replica, too old, or one that refuses a command that is needed. The error
    /// says what to do. A store that connects on first use gives the same error then.
    ///
    /// ```
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), larder_store::StoreError> {
    /// let store = larder_redis::RedisStore::connect_lazy("unix:///no/such/socket")?;
    /// assert!(store.check().await.is_err());
    /// # Ok(())
    /// # }
    /// ```
    pub async fn check(&self) -> Result<(), StoreError> {
        self.router().connect().await
    }

    fn new(topology: Topology) -> Self {
        Self::with_source(topology, CredentialSource::default())
    }

    fn with_source(topology: Topology, credentials: CredentialSource) -> Self {
        let dialer = Arc::new(Dialer::new(credentials, topology.hosts()));
        Self(Arc::new(Inner {
            topology,
            dialer,
            directory: Arc::default(),
            routers: PerRuntime::new(),
        }))
    }

    fn router(&self) -> Arc<Router> {
        self.0.routers.get(|| Router::new(&self.0.topology, &self.0.dialer, &self.0.directory))
    }
}

larder_lease::impl_store!(RedisStore);

#[doc(hidden)]
impl Server for RedisStore {
    async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        self.router().run(ops).await
    }

    fn node(&self, key: &str) -> u64 {
        self.0.directory.node(key)
    }

    fn meter(&self, key: &str) -> Option<Meter> {
        self.router().meter(key)
    }

    fn name_of(&self, node: u64) -> Option<String> {
        Some(self.0.directory.name_of(node).unwrap_or_else(|| self.0.topology.to_string()))
    }

    fn listen(&self, namespace: &Namespace) -> Option<Events> {
        let (store, failovers) = (self.clone(), self.0.dialer.failovers.subscribe());
        Some(subscription::events(move || store.router(), failovers, namespace.clone()))
    }
}

impl fmt::Debug for RedisStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RedisStore").field(&format_args!("{}", self.0.topology)).finish()
    }
}
