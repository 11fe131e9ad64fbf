use std::io::{self, ErrorKind};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{iter, mem};

use larder_store::remote::{Answer, Op, interrupted};
use larder_store::{StoreError, StoreErrorKind};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::address::Address;
use crate::connection::{CONNECT_TIMEOUT, Connection};
use crate::dialogue;

const CONNECTIONS: usize = 16;

/// The connections to one server. Each call has one to itself.
pub(crate) struct Pool {
    pub(crate) address: Address,
    idle: Mutex<Vec<Connection>>,
    turns: Semaphore,
}

/// Empties the pool if a call fails or is given up on. Whatever broke or silenced its connection
/// has probably done so to the others, and each would cost another call to find out.
struct Suspicion<'a>(&'a Pool);

impl Pool {
    pub(crate) fn new(address: Address) -> Self {
        Self { address, idle: Mutex::default(), turns: Semaphore::new(CONNECTIONS) }
    }

    /// Opens a connection, and checks that the server speaks the meta protocol.
    pub(crate) async fn greet(&self) -> Result<(), StoreError> {
        let greeting = async {
            let mut connection = Connection::open(&self.address).await?;
            timeout(CONNECT_TIMEOUT, connection.exchange(b"mn\r\n", 1)).await??;
            self.idle().push(connection);
            Ok(())
        };
        greeting.await.map_err(|error| self.store_error(&error))
    }

    pub(crate) async fn run(&self, ops: &[&Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let _turn = self.turns.acquire().await.expect("the semaphore is never closed");
        let pooled = iter::from_fn(|| self.idle().pop()).find(Connection::seems_open);
        if let Some(connection) = pooled {
            match self.run_on(connection, ops).await {
                // It may have died while idle, in a restart for instance.
                Err(error) if kind_of(&error) == StoreErrorKind::Unavailable => {
                    if !ops.iter().all(|op| op.is_repeatable()) {
                        return Err(interrupted(self.store_error(&error)));
                    }
                }
                outcome => return outcome.map_err(|error| self.store_error(&error)),
            }
        }
        let on_new = async { self.run_on(Connection::open(&self.address).await?, ops).await };
        on_new.await.map_err(|error| self.store_error(&error))
    }

    async fn run_on(&self, mut connection: Connection, ops: &[&Op<'_>]) -> io::Result<Vec<Answer>> {
        let suspicion = Suspicion(self);
        let outcome = dialogue::run(&mut connection, ops).await;
        if outcome.as_ref().err().is_none_or(|error| kind_of(error) == StoreErrorKind::Rejected) {
            mem::forget(suspicion);
            self.idle().push(connection);
        }
        outcome
    }

    fn idle(&self) -> MutexGuard<'_, Vec<Connection>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn store_error(&self, error: &io::Error) -> StoreError {
        StoreError::new(kind_of(error), format_args!("{}: {error}", self.address))
    }
}

impl Drop for Suspicion<'_> {
    fn drop(&mut self) {
        self.0.idle().clear();
    }
}

fn kind_of(error: &io::Error) -> StoreErrorKind {
    match error.kind() {
        _ if dialogue::is_refusal(error) => StoreErrorKind::Rejected,
        ErrorKind::TimedOut => StoreErrorKind::Timeout,
        ErrorKind::InvalidData => StoreErrorKind::Data,
        _ => StoreErrorKind::Unavailable,
    }
}
