//! Learns a service from the application's Sentinel client, which keeps its settings to itself.

use std::sync::{Arc, Mutex, PoisonError};
use std::{io, thread};

use redis::sentinel::SentinelClient;
use redis::{AsyncConnectionConfig, RedisResult};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::service::{Listing, Service, host_and_port, unknown};
use crate::endpoint::like;
use crate::error::timed_out;
use crate::wire::{NODE_TIMEOUT, Wire};

/// The client cannot be cloned, so all runtimes share it. One that fell idle while it held the
/// lock, or drove the client's connections, would hold up the others. So it is asked on a thread.
pub(super) async fn service(client: Arc<Mutex<SentinelClient>>) -> RedisResult<Service> {
    let (sender, receiver) = oneshot::channel();
    thread::Builder::new().name("larder-sentinel".into()).spawn(move || {
        let mut client = client.lock().unwrap_or_else(PoisonError::into_inner);
        if !sender.is_closed() {
            let asked = async { timeout(NODE_TIMEOUT * 2, ask(&mut client)).await };
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let _ = sender.send(runtime.map(|runtime| runtime.block_on(asked)));
        }
    })?;
    receiver.await.map_err(io::Error::other)??.map_err(timed_out)?
}

async fn ask(client: &mut SentinelClient) -> RedisResult<Service> {
    let master = client.async_get_client().await?.get_connection_info().clone();
    let sentinel = client.async_get_sentinel_client().await?.get_connection_info().clone();
    let wire = Wire::open(sentinel.clone(), AsyncConnectionConfig::new()).await?;
    let services: Vec<Listing> = wire.query(&["SENTINEL", "MASTERS"]).await?;
    let has_it = |service: &&Listing| {
        host_and_port(service)
            .is_some_and(|(host, port)| like(master.addr(), host, port) == *master.addr())
    };
    let name = services.iter().find(has_it).and_then(|service| service.get("name"));
    Ok(Service::new(name.ok_or_else(unknown)?.clone(), master, vec![sentinel]))
}
