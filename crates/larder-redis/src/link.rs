//! Keeps one working connection.
//!
//! A connection is replaced, never just dropped: while no better one can be made, the old one may
//! still reach most of a Cluster, or a master whose sentinels are down.

use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared, WeakShared, join};
use larder_store::StoreError;
use larder_store::remote::{Answer, Op, interrupted};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::connection::Connection;
use crate::error::{needs_new_connection, store_error, timed_out};
use crate::node;
use crate::topology::{NODE_TIMEOUT, Topology};

const CHECK_EVERY: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

type Attempt = BoxFuture<'static, Result<Arc<Connection>, StoreError>>;

pub(crate) struct Link {
    pub(crate) topology: Topology,
    current: watch::Sender<Option<Arc<Connection>>>,
    /// The attempt to connect that is under way, which all callers share.
    attempt: Mutex<Option<WeakShared<Attempt>>>,
}

impl Link {
    pub(crate) fn new(topology: Topology) -> Self {
        Self { topology, current: watch::Sender::new(None), attempt: Mutex::default() }
    }

    /// Runs the operations. If the connection has gone bad it is replaced, and they are run once
    /// more if they are all repeatable.
    pub(crate) async fn run(self: &Arc<Self>, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let describe = |error| store_error(&self.topology, &error);
        let connection = self.connection().await?;
        let (connection, error) = match connection.run(ops).await {
            Err(error) if needs_new_connection(&error) => (self.replace(&connection).await?, error),
            // A ping goes to every node, so the client finds and replaces all that have broken.
            Err(error) if node::is_unanswered(&error) => {
                let _ = timeout(NODE_TIMEOUT, connection.ping()).await;
                (connection, error)
            }
            outcome => return outcome.map_err(describe),
        };
        if ops.iter().all(Op::is_repeatable) {
            connection.run(ops).await.map_err(describe)
        } else {
            Err(interrupted(describe(error)))
        }
    }

    pub(crate) async fn connection(self: &Arc<Self>) -> Result<Arc<Connection>, StoreError> {
        match self.current() {
            Some(connection) => Ok(connection),
            None => self.attempt().await,
        }
    }

    /// Resolves once `connection` is no longer the one in use.
    pub(crate) fn replaced(&self, connection: Arc<Connection>) -> impl Future<Output = ()> + use<> {
        let mut current = self.current.subscribe();
        async move {
            let same = |other: &Arc<Connection>| Arc::ptr_eq(other, &connection);
            // An error means that the link is gone, and the connection with it.
            let _ = current.wait_for(|current| !current.as_ref().is_some_and(same)).await;
        }
    }

    fn current(&self) -> Option<Arc<Connection>> {
        self.current.borrow().clone()
    }

    async fn replace(
        self: &Arc<Self>,
        bad: &Arc<Connection>,
    ) -> Result<Arc<Connection>, StoreError> {
        match self.current() {
            Some(newer) if !Arc::ptr_eq(&newer, bad) => Ok(newer),
            _ => self.attempt().await,
        }
    }

    fn attempt(self: &Arc<Self>) -> Shared<Attempt> {
        let mut slot = self.attempt.lock().unwrap_or_else(PoisonError::into_inner);
        let running = slot.as_ref().and_then(WeakShared::upgrade);
        running.filter(|attempt| attempt.peek().is_none()).unwrap_or_else(|| {
            let attempt = Arc::clone(self).connect().boxed().shared();
            *slot = attempt.downgrade();
            // Connecting may take longer than any one caller waits, so it has a task of its own.
            tokio::spawn(attempt.clone());
            attempt
        })
    }

    async fn connect(self: Arc<Self>) -> Result<Arc<Connection>, StoreError> {
        let connection = timeout(CONNECT_TIMEOUT, self.topology.connect()).await;
        let connection = connection.unwrap_or_else(|elapsed| Err(timed_out(elapsed)));
        let connection = Arc::new(connection.map_err(|error| store_error(&self.topology, &error))?);
        self.current.send_replace(Some(Arc::clone(&connection)));
        tokio::spawn(watch_over(Arc::downgrade(&self), Arc::downgrade(&connection)));
        Ok(connection)
    }

    async fn is_sound(&self, connection: &Connection) -> bool {
        let ping = timeout(NODE_TIMEOUT, connection.ping());
        let left = timeout(NODE_TIMEOUT, self.topology.has_left(connection));
        let (ping, left) = join(ping, left).await;
        matches!(ping, Ok(Ok(()))) && left != Ok(true)
    }
}

/// Replaces the connection when it falls silent, which callers that give up cannot report, or when
/// its server is no longer the master. Ends with the connection or the store.
async fn watch_over(link: Weak<Link>, connection: Weak<Connection>) {
    let mut sound = true;
    loop {
        sleep(CHECK_EVERY).await;
        let (Some(link), Some(connection)) = (link.upgrade(), connection.upgrade()) else { return };
        // Once it has failed a check, waiting for another ping would only delay the next attempt.
        sound = sound && link.is_sound(&connection).await;
        if !sound && link.replace(&connection).await.is_ok() {
            return;
        }
    }
}
