use std::fmt;

use redis::ConnectionInfo;
use redis::cluster::ClusterClient;

use crate::endpoint;
use crate::sentinel::Sentinels;

/// Where Redis is, as the application said.
#[derive(Clone)]
pub(crate) enum Topology {
    /// One address, which may turn out to be a node of a Cluster.
    Server(Box<ConnectionInfo>),
    Cluster {
        /// At least one. The first has the settings for every node.
        seeds: Vec<ConnectionInfo>,
        client: Option<Box<ClusterClient>>,
    },
    Sentinel(Sentinels),
}

impl Topology {
    /// The hosts that the application gave.
    pub(crate) fn hosts(&self) -> Vec<String> {
        let servers = match self {
            Self::Server(info) => std::slice::from_ref(&**info),
            Self::Cluster { seeds, .. } => seeds,
            Self::Sentinel(sentinels) => return sentinels.hosts(),
        };
        servers.iter().filter_map(|it| endpoint::host(it.addr()).map(str::to_owned)).collect()
    }

    /// rustls panics if it was built with two providers and the application has chosen neither.
    #[cfg(feature = "tls")]
    pub(crate) fn choose_crypto_provider(&self) {
        let is_tls =
            |info: &ConnectionInfo| matches!(info.addr(), redis::ConnectionAddr::TcpTls { .. });
        let may_use_tls = match self {
            Self::Server(info) => is_tls(info),
            Self::Cluster { seeds, .. } => is_tls(&seeds[0]),
            Self::Sentinel(sentinels) => sentinels.may_use_tls(),
        };
        if may_use_tls {
            #[expect(deprecated, reason = "it lacks post-quantum key exchange, but builds quickly")]
            let fallback = rustls::crypto::ring::default_provider();
            // This fails if the application has chosen, and its choice stands.
            let _ = fallback.install_default();
        }
    }
}

impl fmt::Display for Topology {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(info) => write!(f, "Redis at {}", info.addr()),
            Self::Cluster { seeds, .. } => write!(f, "the Redis Cluster of {}", seeds[0].addr()),
            Self::Sentinel(_) => f.write_str("Redis Sentinel"),
        }
    }
}
