//! Servers and the network to them, under the real lease protocol.

mod client;
mod line;
mod request;
mod server;
mod subscription;
mod trace;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use larder_checker::Traffic;
use tokio::sync::Notify;
use twox_hash::XxHash64;

pub(crate) use self::client::Client;
pub(crate) use self::server::Condition;
use self::server::Server;
use self::subscription::Listener;
pub(crate) use self::trace::trace;
use crate::clock;

/// What a fleet shares.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    /// Like Redis, or else like memcached.
    pub(crate) has_broadcasts: bool,
    pub(crate) servers: usize,
    pub(crate) round_trip: Duration,
    /// Of each connection, each way.
    pub(crate) megabits: usize,
}

impl Layout {
    pub(crate) fn bytes_a_second(&self) -> f64 {
        self.megabits as f64 * 1e6 / 8.0
    }

    pub(crate) fn server_of(&self, item: &str) -> usize {
        (XxHash64::oneshot(0, item.as_bytes()) % self.servers as u64) as usize
    }
}

/// What a process's connections carry.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Reach {
    #[default]
    All,
    NoBroadcasts,
    NoReplies,
    Nothing,
}

#[derive(Default)]
struct Peer {
    reach: Reach,
    /// How often its connections have broken.
    breaks: u64,
}

struct State {
    servers: Vec<Server>,
    peers: Vec<Peer>,
    listeners: Vec<Listener>,
    traffic: Traffic,
    round_trips: u64,
}

/// What the servers hold.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) bytes: usize,
    /// The items that hold no value, such as leases and tags' records, and the size of the largest.
    pub(crate) records: usize,
    pub(crate) largest_record: usize,
}

pub(crate) struct Network {
    layout: Layout,
    state: Mutex<State>,
    /// Wakes the lines that are held up.
    changed: Notify,
}

impl Network {
    pub(crate) fn new(layout: Layout) -> Arc<Self> {
        let servers = (0..layout.servers).map(|_| Server::new(layout.has_broadcasts)).collect();
        let state = State {
            servers,
            peers: Vec::new(),
            listeners: Vec::new(),
            traffic: Traffic::default(),
            round_trips: 0,
        };
        Arc::new(Self { layout, state: Mutex::new(state), changed: Notify::new() })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a run ends with its first panic")
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.state());
        self.changed.notify_waiters();
    }

    pub(crate) fn set_reach(&self, client: &Client, reach: Reach) {
        self.change(|state| state.peers[client.peer].reach = reach);
    }

    pub(crate) fn cut(&self, client: &Client) {
        self.change(|state| {
            state.peers[client.peer].breaks += 1;
            state.listeners.retain(|listener| listener.peer != client.peer);
        });
    }

    /// A server that is dead has lost its items and its connections.
    pub(crate) fn set_condition(&self, server: usize, condition: Condition) {
        self.change(|state| {
            state.servers[server].set_condition(condition);
            state.listeners.retain(|it| it.server != server || condition != Condition::Dead);
        });
    }

    /// The server's replica falls behind from now on.
    pub(crate) fn stop_replicating(&self, server: usize) {
        self.state().servers[server].stop_replicating();
    }

    pub(crate) fn fail_over(&self, server: usize) {
        self.change(|state| {
            state.servers[server].promote_replica();
            state.listeners.retain(|listener| listener.server != server);
        });
    }

    pub(crate) fn evict(&self, server: usize, is_evicted: impl FnMut() -> bool) {
        self.state().servers[server].evict(is_evicted);
    }

    pub(crate) fn traffic(&self) -> Traffic {
        Traffic { at: clock::elapsed(), ..self.state().traffic }
    }

    #[cfg(feature = "traffic")]
    pub(crate) fn round_trips(&self) -> u64 {
        self.state().round_trips
    }

    pub(crate) fn contents(&self) -> Contents {
        let mut contents = Contents::default();
        self.state().servers.iter_mut().for_each(|server| server.add_to(&mut contents));
        contents
    }
}

#[cfg(test)]
mod tests {
    use larder_store::conformance::check_fleet;

    use super::*;

    async fn conforms(has_broadcasts: bool) {
        let round_trip = Duration::from_millis(1);
        let network =
            Network::new(Layout { has_broadcasts, servers: 3, round_trip, megabits: 10_000 });
        check_fleet(&Client::new(&network), &Client::new(&network)).await;
    }

    #[tokio::test(start_paused = true)]
    async fn servers_with_broadcasts_keep_the_contract() {
        conforms(true).await;
    }

    #[tokio::test(start_paused = true)]
    async fn servers_without_broadcasts_keep_the_contract() {
        conforms(false).await;
    }
}
