//! Sending operations to their nodes, each under its own timeout, so that one that fails costs
//! only its own keys.

use std::sync::OnceLock;

use futures_util::future::join_all;
use larder_health::{Access, Caller, Request};
use larder_store::{Namespace, Refusal, StoreError};

use crate::meter::Meter;
use crate::op::{Answer, Op};
use crate::server::Server;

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
    Caller::of(namespace).map_or(Ok(()), |caller| caller.check(|| server.node(key)))
}

async fn run_on(
    server: &impl Server,
    namespace: &Namespace,
    node: u64,
    ops: &[Op<'_>],
) -> Vec<Answer> {
    let outcome = match Caller::of(namespace) {
        Some(caller) => run_timed(server, caller, node, ops).await,
        None => server.run(ops).await,
    };
    outcome.unwrap_or_else(|error| ops.iter().map(|_| Answer::Failed(error.clone())).collect())
}

async fn run_timed(
    server: &impl Server,
    caller: &Caller,
    node: u64,
    ops: &[Op<'_>],
) -> Result<Vec<Answer>, StoreError> {
    let request = caller.request(node)?;
    // A later connection's traffic says nothing of this call.
    let meter = OnceLock::new();
    let moved = || {
        let first = || server.meter(ops[0].key()).map(|it| meter.get_or_init(|| it));
        meter.get().or_else(first).map_or(0, Meter::bytes)
    };
    let outcome = request.unless_silent(|| server.name_of(node), moved, server.run(ops)).await;
    match &outcome {
        Ok(answers) => tell(&request, ops, answers),
        Err(error) if error.refusal() == Some(Refusal::NotServing) => {
            request.failed(error, Access::Read);
        }
        Err(error) => request.found_useless(error),
    }
    outcome
}

/// Failures come last, so that a replica's answer to a read does not undo its refusal of a write.
fn tell(request: &Request<'_>, ops: &[Op<'_>], answers: &[Answer]) {
    if answers.iter().any(|answer| !matches!(answer, Answer::Failed(_))) {
        request.answered();
    }
    for (op, answer) in ops.iter().zip(answers) {
        if let Answer::Failed(error) = answer {
            request.failed(
                error,
                if matches!(op, Op::Get(_) | Op::Peek(_)) { Access::Read } else { Access::Write },
            );
        }
    }
}
