//! Chooses the server on which to subscribe.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use larder_store::{Namespace, StoreError};

use crate::broadcast;
use crate::cluster::{Masters, shuffled};
use crate::connection::Connection;
use crate::listener::Channel;
use crate::node::Node;
use crate::router::{Layout, Router};
use crate::slots::Redirect;
use crate::stagger::first_to_answer;

/// A place where every broadcast can be heard, and a future that resolves when that may have ended.
pub(super) async fn find(
    router: &Router,
    namespace: &Namespace,
) -> Result<(Channel, BoxFuture<'static, ()>), StoreError> {
    let channel = |connection: &Connection, is_sharded| {
        let name = broadcast::channel(namespace, connection.endpoint.info.redis_settings().db());
        Channel { name, server: connection.endpoint.clone(), is_sharded }
    };
    let cluster = match router.discover().await? {
        Layout::Cluster(cluster) => cluster,
        Layout::Single(node) => {
            // After a failover the old master still answers pings, but hears no writes.
            let connection = node.connection().await?;
            let tenure = Arc::clone(&connection.tenure);
            return Ok((channel(&connection, false), async move { tenure.over().await }.boxed()));
        }
    };

    let masters = cluster.masters().await?;
    let candidates = shuffled(&masters);
    let (mut node, is_sharded) =
        first_to_answer(&candidates, |node| ask_if_sharded(node, &masters, namespace)).await?;
    if is_sharded {
        let name = channel(&*node.connection().await?, true).name;
        node = Arc::clone(cluster.refresh().await?.owner(&name));
    }
    Ok((channel(&*node.connection().await?, is_sharded), cluster.departure(&node).boxed()))
}

/// Publishes on an unused channel of another node, which is redirected only if pub/sub is sharded.
/// Any answer also shows that the node is up.
async fn ask_if_sharded(
    node: &Arc<Node>,
    masters: &Masters,
    namespace: &Namespace,
) -> Result<(Arc<Node>, bool), StoreError> {
    let prefix = larder_lease::prefix(namespace);
    let mut unused = (0..64).map(|number| format!("{prefix}probe{number}"));
    let mut command = redis::Cmd::new();
    match unused.find(|name| !Arc::ptr_eq(masters.owner(name), node)) {
        Some(name) => command.arg("PUBLISH").arg(name).arg(""),
        None => command.arg("PING"),
    };
    let reply = node.ask(&command).await?;
    Ok((Arc::clone(node), reply.is_err_and(|error| Redirect::of(&error).is_some())))
}
