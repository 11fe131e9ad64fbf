use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use larder_store::StoreError;
use tokio::time::Instant;

use crate::server::Server;
use crate::status::{Outage, Servers, Status, StoreState};

/// What one cache knows of its store's servers, each of which has a number of the store's choosing.
#[derive(Debug)]
pub struct Health {
    pub(crate) timeout: Duration,
    servers: Mutex<BTreeMap<u64, Server>>,
    /// How many of them are not well, which spares most calls the lock.
    troubled: AtomicUsize,
    hearing: Mutex<Hearing>,
}

/// Whether other processes' writes are heard.
#[derive(Clone, Debug)]
pub enum Hearing {
    /// The store has no broadcasts.
    NotOffered,
    /// They are, until this instant unless there is news. With `None`, until there is.
    Until(Option<Instant>),
    /// They are not, for this reason if the store has given one.
    Lost(Option<StoreError>),
}

impl Health {
    /// For a store whose servers may be silent for `timeout`.
    pub fn new(timeout: Duration) -> Arc<Self> {
        let (servers, troubled) = Default::default();
        Arc::new(Self { timeout, servers, troubled, hearing: Mutex::new(Hearing::NotOffered) })
    }

    /// Whether every server answers reads and takes writes. Takes no lock.
    pub fn is_well(&self) -> bool {
        self.troubled.load(SeqCst) == 0
    }

    /// Why `server` is down, if it is.
    pub fn down(&self, server: u64) -> Option<StoreError> {
        (!self.is_well()).then(|| self.servers().get(&server)?.down.clone())?
    }

    /// The servers that are down or take no writes.
    pub fn troubled(&self) -> Vec<u64> {
        self.numbers(|server| !server.is_well())
    }

    /// The other servers, if they have not answered within `time`.
    pub fn quiet_for(&self, time: Duration) -> Vec<u64> {
        self.numbers(|server| server.is_well() && server.last_answer.elapsed() >= time)
    }

    /// Whether `server` has failed since its last answer, but does not yet count as down.
    pub fn is_in_doubt(&self, server: u64) -> bool {
        self.servers().get(&server).is_some_and(|it| it.failures_in_a_row > 0 && it.down.is_none())
    }

    /// The set of just this server, which is known from then on.
    pub fn set_of(&self, server: u64) -> Servers {
        self.change(server, |server| server.alone)
    }

    /// Notes that `server` has taken a probe's write. No other will do: a full server still takes
    /// removals.
    pub fn takes_writes(&self, server: u64) {
        self.change(server, |server| server.refusing = None);
    }

    /// For a server whose keys others have taken over.
    pub fn forget(&self, server: u64) {
        let mut servers = self.servers();
        if servers.remove(&server).is_some_and(|server| !server.is_well()) {
            self.troubled.fetch_sub(1, SeqCst);
        }
    }

    /// What is known of the subscription.
    pub fn hearing(&self) -> Hearing {
        self.hearing.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Whether a write in another process would be heard now.
    pub fn is_heard(&self) -> bool {
        matches!(self.hearing(), Hearing::Until(until) if until.is_none_or(|it| Instant::now() < it))
    }

    /// Takes in news of the subscription.
    pub fn set_hearing(&self, hearing: Hearing) {
        *self.hearing.lock().unwrap_or_else(PoisonError::into_inner) = hearing;
    }

    /// The store as a whole, of which no key works without the server `essential`.
    pub fn status(&self, essential: u64, writes_owed: bool) -> Status {
        let (hearing, servers) = (self.hearing(), self.servers());
        let whole = servers.get(&essential).and_then(|server| server.down.clone());
        let down = servers.values().find_map(|server| server.down.clone());
        let refusing = servers.values().find_map(|server| server.refusing.clone());
        let set = |test: fn(&Server) -> bool| {
            let start = if whole.is_some() { Servers::ALL } else { Servers::NONE };
            servers.values().filter(|it| test(it)).fold(start, |set, it| set | it.alone)
        };
        let outage =
            Outage { of_reads: set(|it| it.down.is_some()), of_writes: set(|it| !it.is_well()) };
        let (state, cause) = match hearing {
            _ if whole.is_some() => (StoreState::Down, whole),
            _ if down.is_some() => (StoreState::PartlyDown, down),
            _ if writes_owed => (StoreState::WritesOwed, refusing),
            _ if refusing.is_some() => (StoreState::RefusingWrites, refusing),
            Hearing::Lost(cause) => (StoreState::Unheard, cause),
            Hearing::Until(_) if !self.is_heard() => (StoreState::Unheard, None),
            _ => (StoreState::InUse, None),
        };
        Status { state, cause, outage }
    }

    pub(crate) fn change<R>(&self, number: u64, change: impl FnOnce(&mut Server) -> R) -> R {
        let mut servers = self.servers();
        let server = match servers.get_mut(&number) {
            Some(server) => server,
            None => {
                let taken = servers.values().fold(Servers::NONE, |set, it| set | it.alone);
                let place = Some(taken.0.trailing_ones().into()).filter(|place| *place < 64);
                let alone = Servers(1 << place.unwrap_or(number % 64));
                servers.entry(number).or_insert(Server::new(alone))
            }
        };
        let was_well = server.is_well();
        let output = change(server);
        match (was_well, server.is_well()) {
            (true, false) => _ = self.troubled.fetch_add(1, SeqCst),
            (false, true) => _ = self.troubled.fetch_sub(1, SeqCst),
            _ => {}
        }
        output
    }

    fn numbers(&self, test: impl Fn(&Server) -> bool) -> Vec<u64> {
        self.servers().iter().filter(|(_, it)| test(it)).map(|(number, _)| *number).collect()
    }

    fn servers(&self) -> MutexGuard<'_, BTreeMap<u64, Server>> {
        self.servers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
