use std::fmt;
use std::time::Duration;

use redis::cluster::ClusterClient;
use redis::io::tcp::TcpSettings;
use redis::sentinel::SentinelClient;
use redis::{AsyncConnectionConfig, Client, ConnectionInfo, RedisResult, Value};
use tokio::sync::Mutex;

use crate::connection::{Connection, Transport};
use crate::sentinel::Sentinels;

/// How long the client waits for one node, to connect or, in a Cluster, to answer.
pub(crate) const NODE_TIMEOUT: Duration = Duration::from_secs(2);

/// Where Redis is, and how to get a connection to it.
pub(crate) enum Topology {
    /// One address, which may turn out to be a node of a Cluster.
    Server(Client),
    Cluster {
        cluster: Box<ClusterClient>,
        node: Client,
    },
    Sentinel(Box<Mutex<Sentinels>>),
}

impl Topology {
    pub(crate) fn cluster(seeds: Vec<ConnectionInfo>) -> RedisResult<Self> {
        let node = Client::open(seeds[0].clone())?;
        Ok(Self::Cluster { cluster: Box::new(cluster_client(seeds)?), node })
    }

    pub(crate) fn sentinel(sentinel: SentinelClient) -> Self {
        Self::Sentinel(Box::new(Mutex::new(Sentinels::new(sentinel))))
    }

    pub(crate) async fn connect(&self) -> RedisResult<Connection> {
        #[cfg(feature = "tls")]
        self.choose_crypto_provider();
        match self {
            Self::Server(client) => connect_to_server(client).await,
            Self::Cluster { cluster, node } => connect_to_cluster(cluster, node).await,
            Self::Sentinel(sentinel) => {
                let master = sentinel.lock().await.master().await?;
                connect_to_server(&master).await
            }
        }
    }

    /// rustls panics if it was built with two providers and the application has chosen neither.
    #[cfg(feature = "tls")]
    fn choose_crypto_provider(&self) {
        if let Self::Server(node) | Self::Cluster { node, .. } = self
            && !matches!(node.get_connection_info().addr(), redis::ConnectionAddr::TcpTls { .. })
        {
            return;
        }
        #[expect(deprecated, reason = "it lacks post-quantum key exchange, but is quick to build")]
        let fallback = rustls::crypto::ring::default_provider();
        // This fails if the application has chosen, and its choice stands.
        let _ = fallback.install_default();
    }

    /// Whether Sentinel names another master. The old one goes on taking writes for some seconds
    /// after a failover, so no error would tell.
    pub(crate) async fn has_left(&self, connection: &Connection) -> bool {
        let Self::Sentinel(sentinel) = self else { return false };
        sentinel.lock().await.have_deposed(connection.node.get_connection_info().addr()).await
    }
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(client) => write!(f, "Redis at {}", client.get_connection_info().addr()),
            Self::Cluster { node, .. } => {
                write!(f, "the Redis Cluster of {}", node.get_connection_info().addr())
            }
            Self::Sentinel(_) => f.write_str("Redis Sentinel"),
        }
    }
}

async fn connect_to_server(client: &Client) -> RedisResult<Connection> {
    let info = client.get_connection_info();
    let tcp = info.tcp_settings().clone().set_nodelay(true);
    let node = Client::open(info.clone().set_tcp_settings(tcp))?;
    // Calls are timed by the cache, and a dead connection is found by the link's watch.
    let config = AsyncConnectionConfig::new()
        .set_connection_timeout(Some(NODE_TIMEOUT))
        .set_response_timeout(None);
    let mut server = node.get_multiplexed_async_connection_with_config(&config).await?;

    // A missing password shows only in the answer to a command.
    redis::cmd("PING").exec_async(&mut server).await?;
    // No ACL can forbid HELLO. A server too old to know it is taken to be a single one.
    let hello = redis::cmd("HELLO").query_async::<Value>(&mut server).await;
    if hello.is_ok_and(|hello| is_cluster_node(&hello)) {
        return connect_to_cluster(&cluster_client(vec![info.clone()])?, &node).await;
    }
    Ok(Connection { transport: Transport::Server(server), node })
}

fn is_cluster_node(hello: &Value) -> bool {
    let is = |value: &Value, text: &str| matches!(value, Value::BulkString(bytes) if bytes == text.as_bytes());
    hello
        .as_map_iter()
        .into_iter()
        .flatten()
        .any(|(key, value)| is(key, "mode") && is(value, "cluster"))
}

async fn connect_to_cluster(cluster: &ClusterClient, node: &Client) -> RedisResult<Connection> {
    let transport = Transport::Cluster(cluster.get_async_generic_connection().await?);
    Ok(Connection { transport, node: node.clone() })
}

fn cluster_client(seeds: Vec<ConnectionInfo>) -> RedisResult<ClusterClient> {
    // The client's own pauses between retries are longer than a cache waits for a whole call.
    ClusterClient::builder(seeds)
        .tcp_settings(TcpSettings::default().set_nodelay(true))
        .connection_timeout(NODE_TIMEOUT / 2)
        .response_timeout(NODE_TIMEOUT)
        .retries(5)
        .min_retry_wait(10)
        .max_retry_wait(50)
        .build()
}
