use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use larder_lease::{Answer, Meter, Op, host_time, interrupted};
use larder_store::{StoreError, StoreErrorKind};
use tokio::runtime::{Handle, Id};
use tokio::time::Instant;

use crate::address::Address;
use crate::connection::Connection;
use crate::dialogue;
use crate::error::Failure;
use crate::labels::Labels;
use crate::transport::{Transport, within_connect_timeout};

/// A connection is replaced after this long and up to half as long again, because the server's
/// address may have come to lead to another.
const GREATEST_AGE: Duration = Duration::from_secs(10);

/// The connections to one server: one for each runtime that calls it, since a connection works only
/// while the runtime that made it is driven.
pub(crate) struct Pool {
    pub(crate) address: Address,
    labels: Labels,
    transport: Arc<Transport>,
    lines: Mutex<Vec<Line>>,
}

/// One runtime's way to the server.
struct Line {
    runtime: Id,
    connection: Arc<Connection>,
    /// When to open a successor.
    due: Instant,
    /// It takes over once it has answered, so that no call waits for it to connect.
    successor: Option<Connection>,
}

impl Pool {
    pub(crate) fn new(address: Address, labels: Labels, transport: Arc<Transport>) -> Self {
        Self { address, labels, transport, lines: Mutex::default() }
    }

    /// Connects, which checks that the server is of use, and tries the meta protocol.
    pub(crate) async fn greet(&self) -> Result<(), StoreError> {
        let connection = self.connection()?;
        let replies = within_connect_timeout(connection.exchange(b"mn\r\n".into(), 1)).await;
        replies.map(drop).map_err(|failure| failure.at(&self.address))
    }

    pub(crate) async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let (began, connection) = (host_time(), self.connection()?);
        let outcome = match dialogue::run(&connection, &self.address, self.labels, ops, began).await
        {
            // It worked before, so a new one may, after a restart for instance.
            Err(failure)
                if failure.meaning == Err(StoreErrorKind::Unavailable)
                    && connection.has_answered() =>
            {
                if !ops.iter().all(Op::is_repeatable) {
                    return Err(interrupted(failure.at(&self.address)));
                }
                dialogue::run(&*self.connection()?, &self.address, self.labels, ops, began).await
            }
            outcome => outcome,
        };
        outcome.map_err(|failure| failure.at(&self.address))
    }

    pub(crate) fn meter(&self) -> Option<Meter> {
        let runtime = Handle::try_current().ok()?.id();
        let lines = self.lines.lock().unwrap_or_else(PoisonError::into_inner);
        Some(lines.iter().find(|line| line.runtime == runtime)?.connection.meter())
    }

    fn connection(&self) -> Result<Arc<Connection>, StoreError> {
        let runtime = Handle::try_current().map_err(|_| {
            let cause = "the call has no tokio runtime";
            Failure::new(StoreErrorKind::Unavailable, cause).at(&self.address)
        })?;
        let open = || {
            let (transport, address) = (Arc::clone(&self.transport), self.address.clone());
            Connection::open(&runtime, async move { transport.open(&address).await })
        };
        let mut lines = self.lines.lock().unwrap_or_else(PoisonError::into_inner);
        let is_own =
            |line: &&mut Line| line.runtime == runtime.id() && line.connection.takes_calls();
        if let Some(line) = lines.iter_mut().find(is_own) {
            line.renew(open);
            return Ok(Arc::clone(&line.connection));
        }
        lines.retain(|line| line.connection.takes_calls());
        let connection = Arc::new(open());
        lines.push(Line {
            runtime: runtime.id(),
            connection: Arc::clone(&connection),
            due: due(),
            successor: None,
        });
        Ok(connection)
    }
}

impl Line {
    fn renew(&mut self, open: impl FnOnce() -> Connection) {
        if let Some(successor) = self.successor.take_if(|it| it.has_answered() && it.takes_calls())
        {
            self.connection = Arc::new(successor);
        } else if Instant::now() >= self.due {
            self.successor.insert(open()).nudge();
            self.due = due();
        }
    }
}

fn due() -> Instant {
    Instant::now() + GREATEST_AGE.mul_f64(1.0 + larder_random::fraction() / 2.0)
}
