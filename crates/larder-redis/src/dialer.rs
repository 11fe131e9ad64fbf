//! Opens connections, and keeps their credentials current.

use std::collections::HashMap;
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use futures_util::future::try_join;
use larder_store::StoreError;
use redis::cluster::ClusterClient;
use redis::{ConnectionAddr, ConnectionInfo, RedisResult};
use tokio::time::{Instant, timeout};

use crate::connection::Connection;
use crate::credentials::{CredentialSource, Login};
use crate::directory::Directory;
use crate::endpoint::Endpoint;
use crate::error::{store_error, timed_out};
use crate::failovers::Failovers;
use crate::listener::Channel;
use crate::members::Members;
use crate::probe::{self, Identity, PROBE};
use crate::sentinel::Sentinels;
use crate::wire::{NODE_TIMEOUT, Wire};

/// What one connection at a time is kept to.
pub(crate) enum Target {
    Server(ConnectionInfo),
    Master(Sentinels),
    /// A whole Cluster through the application's client, and one node of it for subscriptions.
    ClusterClient(Box<ClusterClient>, ConnectionInfo),
}

/// What all of a store's connections have in common, on every runtime.
pub(crate) struct Dialer {
    pub(crate) credentials: CredentialSource,
    pub(crate) failovers: Failovers,
    pub(crate) members: Members,
    /// The hosts that the application gave. Any server may have a certificate for one of them.
    hosts: Vec<String>,
    /// The servers that have passed their probes. Each refused probe is an entry in the server's
    /// ACL log, so they are not repeated.
    probed: Mutex<HashMap<String, Identity>>,
}

/// A connection to a server that is fit for use, and when to renew its credentials.
pub(crate) type Opened = (Connection, Option<Instant>);

impl Dialer {
    pub(crate) fn new(credentials: CredentialSource, hosts: Vec<String>) -> Self {
        let (failovers, members, probed) = Default::default();
        Self { credentials, failovers, members, hosts, probed }
    }

    pub(crate) async fn open(&self, target: &Target) -> Result<Opened, StoreError> {
        let login = self.credentials.login().await?;
        match target {
            Target::Server(info) | Target::ClusterClient(_, info) => {
                self.open_at(info.clone(), target, &login).await
            }
            Target::Master(sentinels) => {
                let info = sentinels.master().await.map_err(|error| store_error(target, &error))?;
                self.open_at(info, target, &login).await.inspect_err(|_| sentinels.doubt())
            }
        }
    }

    async fn open_at(
        &self,
        info: ConnectionInfo,
        target: &Target,
        login: &Login,
    ) -> Result<Opened, StoreError> {
        let describe = |error| store_error(target, &error);
        let server = format!("{target}, {}", info.addr());
        let (endpoint, wire) = self.reach(info, target, login).await.map_err(describe)?;
        let is_named = matches!(target, Target::Master(_));
        let before = self.probed().get(&server).cloned();
        let examined =
            timeout(NODE_TIMEOUT, probe::examine(&wire, before.as_ref(), is_named, target));
        let examined = async { examined.await.map_err(timed_out).map_err(describe)? };
        // At the same time, because a lazy store's first call waits for all of this.
        let subscribed = async {
            let channel =
                Channel { name: PROBE.into(), server: endpoint.clone(), is_sharded: false };
            let is_first = self.probed().is_empty();
            Ok(if is_first { Some(channel.subscribe(login).await.map(drop)) } else { None })
        };
        let (identity, subscribed) = try_join(examined, subscribed).await?;
        if let Some(subscribed) = subscribed {
            // It can only lead to a warning.
            let _ = timeout(NODE_TIMEOUT, probe::check_broadcasts(&wire, subscribed, target)).await;
        }
        self.probed().insert(server, identity.clone());
        let name = target.to_string();
        let node = identity.is_cluster_node.then(|| Directory::number(&name));
        let tenure = self.failovers.reached(name, &identity.run_id, node);
        let renew_at = login.renew_at.filter(|_| matches!(wire, Wire::Server(..)));
        Ok((Connection::new(wire, endpoint, identity, tenure), renew_at))
    }

    async fn reach(
        &self,
        info: ConnectionInfo,
        target: &Target,
        login: &Login,
    ) -> RedisResult<(Endpoint, Wire)> {
        if let Target::ClusterClient(client, _) = target {
            let cluster = timeout(NODE_TIMEOUT * 2, client.get_async_connection()).await;
            return Ok((Endpoint::new(info), Wire::ClusterClient(cluster.map_err(timed_out)??)));
        }
        let hostname = self.members.hostname_of(info.addr());
        let aliases: Vec<_> = hostname.into_iter().chain(self.hosts.iter().cloned()).collect();
        Endpoint::reach(info, &aliases, login).await
    }

    /// Logs in again on an open connection each time that its credentials are due, for ever.
    pub(crate) async fn renew(&self, wire: &Wire, mut due: Option<Instant>, target: &Target) {
        loop {
            let authenticate = |login: Login| async move {
                let reply = wire.send_one(&login.auth()).await;
                reply.map(|_| login.renew_at).map_err(|error| store_error(target, &error))
            };
            due = self.credentials.renew(due, authenticate).await;
        }
    }

    fn probed(&self) -> MutexGuard<'_, HashMap<String, Identity>> {
        self.probed.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Target {
    /// The address, unless it is looked up.
    pub(crate) fn address(&self) -> Option<&ConnectionAddr> {
        match self {
            Self::Server(info) | Self::ClusterClient(_, info) => Some(info.addr()),
            Self::Master(_) => None,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server(info) => write!(f, "Redis at {}", info.addr()),
            Self::Master(_) => f.write_str("Redis Sentinel"),
            Self::ClusterClient(_, info) => write!(f, "the Redis Cluster of {}", info.addr()),
        }
    }
}
