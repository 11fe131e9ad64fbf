//! Finds the master of a Sentinel service, as Redis's specification for clients prescribes, and
//! notices when it is another.

mod client;
mod service;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use redis::sentinel::SentinelClient;
use redis::{ConnectionAddr, ConnectionInfo, RedisResult};
use tokio::time::sleep;

use self::service::Informant;
pub(crate) use self::service::Service;

const CHECK_EVERY: Duration = Duration::from_secs(1);

/// The sentinels of one service. Clones share what they learn.
#[derive(Clone)]
pub(crate) struct Sentinels {
    /// `None` until `client` has told it.
    service: Arc<Mutex<Option<Service>>>,
    /// The application's client. It names a new master only seconds after the sentinels do, so it
    /// is used just to find them.
    client: Option<Arc<Mutex<SentinelClient>>>,
}

impl Sentinels {
    pub(crate) fn of(service: Service) -> Self {
        Self { service: Arc::new(Mutex::new(Some(service))), client: None }
    }

    pub(crate) fn behind(client: SentinelClient) -> Self {
        Self { service: Arc::default(), client: Some(Arc::new(Mutex::new(client))) }
    }

    /// The server that a sentinel names. Its role has yet to be checked.
    pub(crate) async fn master(&self) -> RedisResult<ConnectionInfo> {
        Ok(self.look_up().await?.1)
    }

    /// Has another sentinel asked first, since the server that was named is of no use.
    pub(crate) fn doubt(&self) {
        self.service().iter_mut().for_each(Service::rotate);
    }

    /// The hosts of the sentinels that the application gave.
    pub(crate) fn hosts(&self) -> Vec<String> {
        self.service().as_ref().map(Service::hosts).unwrap_or_default()
    }

    #[cfg(feature = "tls")]
    pub(crate) fn may_use_tls(&self) -> bool {
        self.service().as_ref().is_none_or(Service::uses_tls)
    }

    /// Resolves once another server than the one at `address` is named. The old one goes on taking
    /// writes for some seconds after a failover, so no error would tell.
    pub(crate) async fn deposed(&self, address: &ConnectionAddr) {
        let mut informant = None;
        loop {
            sleep(CHECK_EVERY).await;
            if let Ok((answered, master)) = self.ask_again(informant.take()).await {
                if master.addr() != address {
                    return;
                }
                informant = Some(answered);
            }
        }
    }

    async fn ask_again(&self, last: Option<Informant>) -> RedisResult<(Informant, ConnectionInfo)> {
        if let Some(informant) = last
            && let Ok(master) = informant.master().await
        {
            return Ok((informant, master));
        }
        self.look_up().await
    }

    async fn look_up(&self) -> RedisResult<(Informant, ConnectionInfo)> {
        let known = self.service().clone();
        let answer = async { known.ok_or_else(service::unknown)?.ask().await };
        let (informant, master) = match (answer.await, &self.client) {
            (Err(_), Some(client)) => client::service(Arc::clone(client)).await?.ask().await?,
            (answer, _) => answer?,
        };
        *self.service() = Some(informant.service().clone());
        Ok((informant, master))
    }

    fn service(&self) -> MutexGuard<'_, Option<Service>> {
        self.service.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
