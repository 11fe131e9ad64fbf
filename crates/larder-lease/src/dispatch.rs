//! Sending operations to their nodes, each under its own timeout, so that one that fails costs
//! only its own keys.

use std::time::Duration;

use futures_util::future::join_all;
use larder_store::{Namespace, StoreError, StoreErrorKind};
use tokio::time::sleep;

use crate::client::{Client, Health};
use crate::server::{Answer, Op, Server};
use crate::timeout::unless_silent;

/// Answers each operation, with [`Answer::Failed`] if need be.
pub(crate) async fn run_each(
    server: &impl Server,
    namespace: &Namespace,
    ops: Vec<Op<'_>>,
) -> Vec<Answer> {
    let nodes: Vec<_> = ops.iter().map(|op| server.node(op.key())).collect();
    let Some(first) = nodes.first() else { return Vec::new() };
    if nodes.iter().all(|node| node == first) {
        return run_on(server, namespace, *first, &ops).await;
    }
    let mut shares: Vec<(u64, Vec<Op<'_>>)> = Vec::new();
    let mut homes = Vec::with_capacity(ops.len());
    for (node, op) in nodes.into_iter().zip(ops) {
        let home = shares.iter().position(|(of, _)| *of == node).unwrap_or_else(|| {
            shares.push((node, Vec::new()));
            shares.len() - 1
        });
        shares[home].1.push(op);
        homes.push(home);
    }
    let calls: Vec<_> =
        shares.iter().map(|(node, ops)| run_on(server, namespace, *node, ops)).collect();
    let mut answers: Vec<_> = join_all(calls).await.into_iter().map(Vec::into_iter).collect();
    homes.into_iter().filter_map(|home| answers[home].next()).collect()
}

/// [`run_each`] for a fixed number of operations.
pub(crate) async fn run_all<const N: usize>(
    server: &impl Server,
    namespace: &Namespace,
    ops: [Op<'_>; N],
) -> [Answer; N] {
    let answers = run_each(server, namespace, ops.into()).await;
    answers.try_into().expect("a server answers each operation")
}

/// Runs one operation.
pub(crate) async fn run(
    server: &impl Server,
    namespace: &Namespace,
    op: Op<'_>,
) -> Result<Answer, StoreError> {
    let [answer] = run_all(server, namespace, [op]).await;
    answer.checked()
}

/// Fails if the node of `key` is down, for a step that is not worth beginning without it.
pub(crate) fn check(
    server: &impl Server,
    namespace: &Namespace,
    key: &str,
) -> Result<(), StoreError> {
    let health =
        Client::of(namespace).map(|client| &client.health).filter(|health| !health.is_up());
    health.and_then(|health| health.outage_of(server.node(key))).map_or(Ok(()), Err)
}

/// Tries each node that is down.
pub async fn probe(server: &impl Server, namespace: &Namespace) {
    let Some((health, limit)) = timing(namespace) else { return };
    let probes = health.to_probe().into_iter().map(|(node, key)| async move {
        let ops = [Op::Get(&key)];
        // If another node has taken its keys over, there is nothing left to wait for.
        if server.node(&key) != node
            || matches!(unless_silent(limit, sleep, || 0, server.run(&ops)).await, Ok(Ok(_)))
        {
            health.answered(node);
        }
    });
    join_all(probes).await;
}

fn timing(namespace: &Namespace) -> Option<(&Health, Duration)> {
    Client::of(namespace).and_then(|client| Some((&client.health, client.timeout?)))
}

async fn run_on(
    server: &impl Server,
    namespace: &Namespace,
    node: u64,
    ops: &[Op<'_>],
) -> Vec<Answer> {
    let outcome = match timing(namespace) {
        Some((health, limit)) => run_timed(server, (health, limit), node, ops).await,
        None => server.run(ops).await,
    };
    outcome.unwrap_or_else(|error| ops.iter().map(|_| Answer::Failed(error.clone())).collect())
}

async fn run_timed(
    server: &impl Server,
    (health, limit): (&Health, Duration),
    node: u64,
    ops: &[Op<'_>],
) -> Result<Vec<Answer>, StoreError> {
    let began = health.admit(node)?;
    let outcome = unless_silent(limit, sleep, || health.answers(node), server.run(ops)).await;
    let outcome = outcome.unwrap_or_else(|timeout| {
        Err(server.name_of(node).map_or(timeout, |name| {
            let cause = format_args!("{name}: no answer within store_timeout ({limit:?})");
            StoreError::new(StoreErrorKind::Timeout, cause)
        }))
    });
    match &outcome {
        Ok(_) => health.answered(node),
        Err(error) => health.failed(node, began, ops[0].key(), error),
    }
    outcome
}
