use larder_store::{Events, Namespace, StoreError, StoreErrorKind};

use crate::meter::Meter;
use crate::op::{Answer, Op};

/// How often a call starts again after losing a race. Each loss is another call's progress.
pub(crate) const ATTEMPTS: usize = 100;

/// A server, or a set of them, that keeps bytes under keys.
///
/// It says which [node](Self::node) holds a key. The protocol splits each step by node, applies the
/// cache's `store_timeout` to each part, and tells the cache how each node is.
/// So a server needs no timeout or breaker of its own, except to replace a silent connection.
pub trait Server: Send + Sync + 'static {
    /// Carries out each operation atomically, in any order, and answers each in the order given.
    /// There is at least one, and all had the same [node](Self::node) a moment ago.
    ///
    /// - An `Err` means that the node is of no use: it cannot be reached, the connection broke, or
    ///   it turns every call away (a wrong password, too old a version). Three in a row, of any
    ///   kind, make it count as down.
    /// - An operation that the node refuses (full, not permitted) is [`Answer::Failed`] with
    ///   [`StoreError::refused`], and the others keep their answers.
    /// - A change whose broadcast alone is refused is [`Answer::Failed`] with
    ///   [`StoreError::broadcast_refused`].
    /// - If a connection breaks, only [repeatable](Op::is_repeatable) operations may be sent again.
    ///   For the others, the error is [`interrupted`].
    ///
    /// Hundreds of calls may run at once, from any runtime, and should share round trips. One that
    /// times out is dropped. A probe is a call like any other, so calls must reconnect.
    fn run(&self, ops: &[Op<'_>]) -> impl Future<Output = Result<Vec<Answer>, StoreError>> + Send;

    /// Any number that tells the node that holds `key` from the others, as far as is known now.
    /// It is asked for each operation, so it must be quick.
    ///
    /// A node that is down is probed until it answers or holds no key.
    /// So a server whose keys move must learn of that while its calls fail.
    fn node(&self, key: &str) -> u64 {
        let _ = key;
        0
    }

    /// Whether it can look inside an item, as Redis can. If so, it answers a peek with the item's
    /// head, takes one round trip for [`Op::GetOrAdd`], and [cuts the log](crate::trimmed) as it
    /// appends. If not, it keeps each payload's label, and answers a peek with that.
    fn runs_scripts(&self) -> bool {
        true
    }

    /// The meter of the connection that carries this runtime's calls for `key`, if it has one. While
    /// that moves, the node is not silent.
    fn meter(&self, key: &str) -> Option<Meter> {
        let _ = key;
        None
    }

    /// What to call `node` in the error of a timeout, with no password in it.
    fn name_of(&self, node: u64) -> Option<String> {
        let _ = node;
        None
    }

    /// As [`Store::subscribe`](larder_store::Store::subscribe). Give the reason for a gap to
    /// [`Namespace::set_gap_cause`].
    fn listen(&self, namespace: &Namespace) -> Option<Events>;
}

/// Marks the error of a connection that broke under operations that may have taken effect.
pub fn interrupted(error: StoreError) -> StoreError {
    error.into_interruption()
}

/// Takes a step, and once more if it is interrupted. It must draw its random numbers each time.
pub(crate) async fn afresh<T, F: Future<Output = Result<T, StoreError>>>(
    step: impl Fn() -> F,
) -> Result<T, StoreError> {
    match step().await {
        Err(error) if error.is_interruption() => step().await,
        outcome => outcome,
    }
}

pub(crate) fn contended() -> StoreError {
    let cause = format_args!("an item was changed or evicted during each of {ATTEMPTS} attempts");
    StoreError::new(StoreErrorKind::Unavailable, cause)
}
