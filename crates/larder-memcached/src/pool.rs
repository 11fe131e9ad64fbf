use std::sync::{Arc, Mutex, PoisonError};

use larder_lease::{Answer, Op, host_time, interrupted};
use larder_store::{StoreError, StoreErrorKind};
use tokio::runtime::{Handle, Id};

use crate::address::Address;
use crate::connection::Connection;
use crate::dialogue;
use crate::error::Failure;
use crate::transport::{Transport, within_connect_timeout};

/// The connections to one server: one for each runtime that calls it, since a connection works only
/// while the runtime that made it is driven.
pub(crate) struct Pool {
    pub(crate) address: Address,
    transport: Arc<Transport>,
    connections: Mutex<Vec<(Id, Arc<Connection>)>>,
}

impl Pool {
    pub(crate) fn new(address: Address, transport: Arc<Transport>) -> Self {
        Self { address, transport, connections: Mutex::default() }
    }

    /// Connects, which checks that the server is of use, and tries the meta protocol.
    pub(crate) async fn greet(&self) -> Result<(), StoreError> {
        let connection = self.connection()?;
        let replies = within_connect_timeout(connection.exchange(b"mn\r\n".into(), 1)).await;
        replies.map(drop).map_err(|failure| failure.at(&self.address))
    }

    pub(crate) async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let (began, connection) = (host_time(), self.connection()?);
        let outcome = match dialogue::run(&connection, &self.address, ops, began).await {
            // It worked before, so a new one may, after a restart for instance.
            Err(failure)
                if failure.kind == StoreErrorKind::Unavailable && connection.has_answered() =>
            {
                if !ops.iter().all(Op::is_repeatable) {
                    return Err(interrupted(failure.at(&self.address)));
                }
                dialogue::run(&*self.connection()?, &self.address, ops, began).await
            }
            outcome => outcome,
        };
        outcome.map_err(|failure| failure.at(&self.address))
    }

    fn connection(&self) -> Result<Arc<Connection>, StoreError> {
        let runtime = Handle::try_current().map_err(|_| {
            let cause = "the call has no tokio runtime";
            Failure::new(StoreErrorKind::Unavailable, cause).at(&self.address)
        })?;
        let mut connections = self.connections.lock().unwrap_or_else(PoisonError::into_inner);
        let own = connections.iter().find(|(id, it)| *id == runtime.id() && it.takes_calls());
        if let Some((_, connection)) = own {
            return Ok(Arc::clone(connection));
        }
        connections.retain(|(_, connection)| connection.takes_calls());
        let (transport, address) = (Arc::clone(&self.transport), self.address.clone());
        let stream = async move { transport.open(&address).await };
        let connection = Arc::new(Connection::open(&runtime, stream));
        connections.push((runtime.id(), Arc::clone(&connection)));
        Ok(connection)
    }
}
