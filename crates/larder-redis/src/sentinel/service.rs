//! What is asked of a sentinel.

use std::collections::HashMap;
use std::io;

use futures_util::future::join;
use redis::{ConnectionAddr, ConnectionInfo, FromRedisValue, RedisError, RedisResult};
use tokio::time::timeout;

use crate::credentials::Login;
use crate::endpoint::{self, Endpoint};
use crate::error::timed_out;
use crate::stagger::first_to_answer;
use crate::wire::{NODE_TIMEOUT, Wire};

/// A server, as `SENTINEL MASTERS` and `SENTINEL SENTINELS` list it.
pub(super) type Listing = HashMap<String, String>;

#[derive(Clone)]
pub(crate) struct Service {
    name: String,
    /// The master's settings. Of the address, only those for TLS count.
    master: ConnectionInfo,
    /// The sentinels that the application gave. They are never forgotten.
    given: Vec<ConnectionInfo>,
    /// Those and the ones that they have named, in the order in which they are asked.
    sentinels: Vec<ConnectionInfo>,
}

/// An open connection to a sentinel that knows the service.
pub(super) struct Informant {
    wire: Wire,
    service: Service,
}

impl Service {
    /// There must be at least one sentinel.
    pub(crate) fn new(name: String, master: ConnectionInfo, given: Vec<ConnectionInfo>) -> Self {
        Self { name, master, sentinels: given.clone(), given }
    }

    /// The first sentinel to name a master, and that master.
    pub(super) async fn ask(self) -> RedisResult<(Informant, ConnectionInfo)> {
        first_to_answer(&self.sentinels, |sentinel| self.ask_one(sentinel)).await
    }

    pub(super) fn rotate(&mut self) {
        self.sentinels.rotate_left(1);
    }

    pub(super) fn hosts(&self) -> Vec<String> {
        self.given.iter().filter_map(|it| endpoint::host(it.addr()).map(str::to_owned)).collect()
    }

    #[cfg(feature = "tls")]
    pub(super) fn uses_tls(&self) -> bool {
        matches!(self.master.addr(), ConnectionAddr::TcpTls { .. })
    }

    async fn ask_one(&self, sentinel: &ConnectionInfo) -> RedisResult<(Informant, ConnectionInfo)> {
        let reached = Endpoint::reach(sentinel.clone(), &self.hosts(), &Login::default()).await;
        let (_, wire) = reached.map_err(|error| unreachable(sentinel.addr(), error))?;
        let mut informant = Informant { wire, service: self.clone() };
        let (master, peers) = join(informant.master(), informant.ask("SENTINELS")).await;
        // The user need not have the right to list them.
        informant.service.prefer(sentinel, peers.unwrap_or_default());
        Ok((informant, master?))
    }

    /// Puts `first` at the head of the sentinels, and brings the rest in line with its `peers`.
    fn prefer(&mut self, first: &ConnectionInfo, peers: Vec<Listing>) {
        let peers = peers.iter().filter_map(|peer| {
            let (host, port) = host_and_port(peer)?;
            Some(first.clone().set_addr(endpoint::like(first.addr(), host, port)))
        });
        let wanted: Vec<_> = self.given.iter().cloned().chain(peers).collect();
        let has = |list: &[ConnectionInfo], one: &ConnectionInfo| {
            list.iter().any(|other| other.addr() == one.addr())
        };
        let before = std::mem::replace(&mut self.sentinels, vec![first.clone()]);
        for sentinel in before.iter().filter(|it| has(&wanted, it)).chain(&wanted) {
            if !has(&self.sentinels, sentinel) {
                self.sentinels.push(sentinel.clone());
            }
        }
    }
}

impl Informant {
    pub(super) async fn master(&self) -> RedisResult<ConnectionInfo> {
        let Service { name, master, .. } = &self.service;
        let named: Option<(String, u16)> = self.ask("GET-MASTER-ADDR-BY-NAME").await?;
        let unknown = || io::Error::other(format!("no sentinel knows the service `{name}`"));
        let (host, port) = named.ok_or_else(unknown)?;
        Ok(master.clone().set_addr(endpoint::like(master.addr(), host, port)))
    }

    /// The service, with what this sentinel has told of the others.
    pub(super) fn service(&self) -> &Service {
        &self.service
    }

    async fn ask<T: FromRedisValue>(&self, question: &str) -> RedisResult<T> {
        let words = ["SENTINEL", question, &self.service.name];
        timeout(NODE_TIMEOUT, self.wire.query(&words)).await.map_err(timed_out)?
    }
}

pub(super) fn host_and_port(server: &Listing) -> Option<(String, u16)> {
    Some((server.get("ip")?.clone(), server.get("port")?.parse().ok()?))
}

pub(super) fn unknown() -> RedisError {
    io::Error::other("the Sentinel client leads to no service's master").into()
}

fn unreachable(last: &ConnectionAddr, error: RedisError) -> RedisError {
    if !error.is_io_error() {
        return error;
    }
    io::Error::other(format!("no sentinel can be reached; the one at {last}: {error}")).into()
}
