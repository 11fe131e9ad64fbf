//! Choosing who claims a large entry.
//!
//! A claim rewrites the whole slot. When a hot key falls due, every member would fetch its value and
//! send it back, and all but one in vain. So each first tries to add a small item, and only the one
//! that succeeds goes on. Nothing depends on that item but traffic.

use std::time::Duration;

use larder_slot::Slot;
use larder_store::Namespace;

use crate::dispatch::run_each;
use crate::keys;
use crate::op::{Answer, Change, Op, Payload};
use crate::server::Server;

/// How long one outlasts a member that did not get to remove it.
const LONGEST: Duration = Duration::from_secs(1);

/// What came of asking for one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reservation {
    Made,
    /// Another member is making its claim.
    Taken,
    /// The server would not say, so the claim goes ahead.
    Unknown,
}

pub(crate) async fn reserve(
    server: &impl Server,
    namespace: &Namespace,
    names: &[&[u8]],
    lease_ttl: Duration,
) -> Vec<Reservation> {
    let keys: Vec<_> = names.iter().map(|name| key_of(namespace, name)).collect();
    let ops = keys.iter().map(|key| {
        Op::Add(key, Payload::unstamped(Slot::default().encode(), lease_ttl.min(LONGEST)))
    });
    let answers = run_each(server, namespace, ops.collect()).await.into_iter();
    let reservation = |answer| match answer {
        Answer::Missing => Reservation::Made,
        Answer::Found(_) => Reservation::Taken,
        _ => Reservation::Unknown,
    };
    answers.map(reservation).collect()
}

/// One that cannot be removed runs out.
pub(crate) async fn remove(server: &impl Server, namespace: &Namespace, names: &[&[u8]]) {
    let keys: Vec<_> = names.iter().map(|name| key_of(namespace, name)).collect();
    let ops = keys.iter().map(|key| Op::Change(key, Change::default()));
    run_each(server, namespace, ops.collect()).await;
}

/// No key is encoded with a `?` in front.
fn key_of(namespace: &Namespace, name: &[u8]) -> String {
    keys::slot(namespace, &[b"?claim:", name].concat())
}
