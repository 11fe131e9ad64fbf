use std::collections::HashMap;

use redis::aio::MultiplexedConnection;
use redis::sentinel::SentinelClient;
use redis::{Client, ConnectionAddr, RedisResult};

/// The sentinels of one service.
pub(crate) struct Sentinels {
    client: SentinelClient,
    /// Kept for the check that is made every second, since a full look-up opens new connections.
    informant: Option<MultiplexedConnection>,
}

impl Sentinels {
    pub(crate) fn new(client: SentinelClient) -> Self {
        Self { client, informant: None }
    }

    pub(crate) async fn master(&mut self) -> RedisResult<Client> {
        self.client.async_get_client().await
    }

    /// Whether another server than the one at `address` is known to be the master.
    pub(crate) async fn have_deposed(&mut self, address: &ConnectionAddr) -> bool {
        !self.list_as_master(address).await.unwrap_or(false)
            && self
                .master()
                .await
                .is_ok_and(|master| master.get_connection_info().addr() != address)
    }

    async fn list_as_master(&mut self, address: &ConnectionAddr) -> RedisResult<bool> {
        // Taken out meanwhile, so that a connection that fails or hangs is not used again.
        let mut informant = match self.informant.take() {
            Some(informant) => informant,
            None => {
                let sentinel = self.client.async_get_sentinel_client().await?;
                sentinel.get_multiplexed_async_connection().await?
            }
        };
        let masters: Vec<HashMap<String, String>> =
            redis::cmd("SENTINEL").arg("MASTERS").query_async(&mut informant).await?;
        self.informant = Some(informant);

        let address = address.to_string();
        let is_listed = |master: &HashMap<String, String>| {
            // Until a failover ends, the old master is listed although the new one is in office.
            let failing_over = master.get("flags")?.contains("failover_in_progress");
            Some(
                !failing_over
                    && format!("{}:{}", master.get("ip")?, master.get("port")?) == address,
            )
        };
        Ok(masters.iter().any(|master| is_listed(master) == Some(true)))
    }
}
