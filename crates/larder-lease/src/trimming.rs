//! Keeping the tag log short on a server that runs no scripts.
//!
//! There a cut is a read and a conditional write, which any append in between defeats. So a member
//! that has lost such a race looks before it appends, and while the log is overlong it cuts instead.
//! All who append come to do that, which gives one of them the quiet that it needs.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use larder_store::Namespace;
use tokio::time::Instant;

use crate::dispatch::run;
use crate::generation::{LOG_KEPT, LOG_SLACK, marks_in, trimmed};
use crate::op::{Answer, Change, Guard, Op};
use crate::server::Server;

const OVERLONG: usize = 2 * LOG_KEPT;
/// How often one invalidation tries. A release that does not hold back may defeat them all.
const TRIES: usize = 3;
/// For how long a lost race makes a member look first.
const CAREFUL_FOR: Duration = Duration::from_secs(10);

/// When a member last lost a race to cut the log.
#[derive(Default)]
struct LastLoss(Mutex<Option<Instant>>);

/// Does what has to come before an append. Tells whether to [cut afterwards](after_append).
pub(crate) async fn before_append(server: &impl Server, namespace: &Namespace, key: &str) -> bool {
    if server.runs_scripts() {
        return false;
    }
    if last_loss(namespace).is_none_or(|at| at.elapsed() >= CAREFUL_FOR) {
        return true;
    }
    for _ in 0..TRIES {
        let glimpse = run(server, namespace, Op::Peek(key)).await;
        if !(glimpse.is_ok_and(|it| has(&it, OVERLONG)) && loses_cut(server, namespace, key).await)
        {
            break;
        }
    }
    false
}

/// Cuts the log if a peek after an append has found it too long.
pub(crate) async fn after_append(
    server: &impl Server,
    namespace: &Namespace,
    key: &str,
    peek: Answer,
) {
    if has(&peek, LOG_KEPT + LOG_SLACK) {
        loses_cut(server, namespace, key).await;
    }
}

fn has(peek: &Answer, marks: usize) -> bool {
    matches!(peek, Answer::Glimpsed(glimpse) if marks_in(glimpse.len) >= Some(marks))
}

/// Tries to cut the log. An error is left for the invalidation itself to meet.
async fn loses_cut(server: &impl Server, namespace: &Namespace, key: &str) -> bool {
    let Ok(Answer::Found(seen)) = run(server, namespace, Op::Get(key)).await else { return false };
    let Some(shorter) = trimmed(&seen.bytes) else { return false };
    let guard = Some(Guard::first(seen.bytes.len() + 1, &seen.bytes));
    let cut = Op::Change(key, Change { guard, payload: Some(shorter), broadcast: None });
    let has_lost = matches!(run(server, namespace, cut).await, Ok(Answer::Missing));
    if has_lost {
        *last_loss(namespace) = Some(Instant::now());
    }
    has_lost
}

fn last_loss(namespace: &Namespace) -> MutexGuard<'_, Option<Instant>> {
    namespace.state::<LastLoss>().0.lock().unwrap_or_else(PoisonError::into_inner)
}
