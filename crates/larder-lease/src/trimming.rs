//! Keeping the tag log short on a server that runs no scripts.
//!
//! There a cut is a read and a conditional write, which any append in between defeats. So a member
//! that has lost such a race looks before it appends, and while the log is overlong it holds its
//! appends back and cuts. All who append come to do that, which gives one of them the quiet it needs.
//!
//! A member that keeps losing, as to a release that does not hold back, goes on appending until the
//! log reaches the next multiple of [`OVERLONG`]. So all stop at the same moment again.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use larder_store::Namespace;
use tokio::time::{Instant, timeout};

use crate::dispatch::run;
use crate::generation::{LOG_KEPT, LOG_SLACK, marks_in, trimmed};
use crate::op::{Answer, Change, Guard, Op};
use crate::server::Server;

const OVERLONG: usize = 2 * LOG_KEPT;
const TRIES: usize = 5;
/// For how long a lost race makes a member look first.
const CAREFUL_FOR: Duration = Duration::from_secs(10);
/// The call that is cutting may be on a runtime that is not driven.
const LONGEST_WAIT: Duration = Duration::from_secs(2);

/// One member's attempts to cut the log.
#[derive(Default)]
struct Cutter {
    /// Held by the one call that cuts.
    turn: tokio::sync::Mutex<()>,
    /// How often a call has cut, or given up, while the others waited.
    rounds: AtomicUsize,
    /// The multiple of [`OVERLONG`] at which the last of those gave up, or zero.
    given_up_at: AtomicUsize,
    last_loss: Mutex<Option<Instant>>,
}

/// Does what has to come before an append. Tells whether to [cut afterwards](after_append).
pub(crate) async fn before_append(server: &impl Server, namespace: &Namespace, key: &str) -> bool {
    if server.runs_scripts() {
        return false;
    }
    let cutter = namespace.state::<Cutter>();
    if cutter.last_loss().is_none_or(|at| at.elapsed() >= CAREFUL_FOR) {
        return true;
    }
    let rounds = cutter.rounds.load(SeqCst);
    let Ok(peek) = run(server, namespace, Op::Peek(key)).await else { return false };
    let multiple = marks(&peek) / OVERLONG;
    if multiple > cutter.given_up_at.fetch_min(multiple, SeqCst)
        && let Ok(_turn) = timeout(LONGEST_WAIT, cutter.turn.lock()).await
        && cutter.rounds.load(SeqCst) == rounds
    {
        let mut losses = 0;
        while losses < TRIES && cutter.loses_cut(server, namespace, key).await {
            losses += 1;
        }
        cutter.given_up_at.store(if losses == TRIES { multiple } else { 0 }, SeqCst);
        cutter.rounds.fetch_add(1, SeqCst);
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
    let cutter = namespace.state::<Cutter>();
    if marks(&peek) >= LOG_KEPT + LOG_SLACK
        && let Ok(_turn) = cutter.turn.try_lock()
    {
        cutter.loses_cut(server, namespace, key).await;
    }
}

fn marks(peek: &Answer) -> usize {
    if let Answer::Glimpsed(glimpse) = peek { marks_in(glimpse.len).unwrap_or(0) } else { 0 }
}

impl Cutter {
    /// Tries to cut the log. An error is left for the invalidation itself to meet.
    async fn loses_cut(&self, server: &impl Server, namespace: &Namespace, key: &str) -> bool {
        let Ok(Answer::Found(seen)) = run(server, namespace, Op::Get(key)).await else {
            return false;
        };
        let Some(shorter) = trimmed(&seen.bytes) else { return false };
        let guard = Some(Guard::first(seen.bytes.len() + 1, &seen.bytes));
        let cut = Op::Change(key, Change { guard, payload: Some(shorter), broadcast: None });
        let has_lost = matches!(run(server, namespace, cut).await, Ok(Answer::Missing));
        if has_lost {
            *self.last_loss() = Some(Instant::now());
        }
        has_lost
    }

    fn last_loss(&self) -> MutexGuard<'_, Option<Instant>> {
        self.last_loss.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
