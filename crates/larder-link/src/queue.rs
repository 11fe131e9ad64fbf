//! Bounding and merging reads.
//!
//! A caller that finds nobody else reading makes its call itself. The others queue, and a bounded
//! number of tasks send what has gathered. Each runtime has its own queue and tasks, so that none
//! waits for another, which may be idle. Checks of copies, and reads that take no lease, have
//! their own too, so that the keys in use are not held up by a burst of new ones.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use larder_store::{Claim, Read, StoreError, StoreErrorKind};
use tokio::sync::oneshot;
use tokio::task::yield_now;

use crate::reads::{Key, Reader, Results, has_leases};
use crate::runtime;
use crate::tasks::{RuntimeId, current_runtime};

/// One caller's reads stay in one call, unless there are more than this, or they are too large.
const LONGEST_REQUEST: usize = 1_024;
/// The size of the requests that more are cut into.
const PIECE: usize = 16;

pub(crate) struct ReadQueue {
    reader: Reader,
    most_senders: usize,
    lanes: Mutex<Vec<Lane>>,
}

#[derive(Clone, Copy, Default, PartialEq)]
struct LaneId {
    runtime: RuntimeId,
    is_for_checks: bool,
}

/// It exists while it has a sender or a direct call.
#[derive(Default)]
struct Lane {
    id: LaneId,
    waiting: VecDeque<Request>,
    has_direct_call: bool,
    senders: usize,
    /// The keys that its senders have asked for, with and without an answer.
    answered: usize,
    in_flight: usize,
    /// Whether a sender has yet to take its first batch, so that no other is needed.
    is_sender_starting: bool,
}

struct Request {
    keys: Vec<Key>,
    reply: oneshot::Sender<Results>,
}

/// A caller's own call. It holds nobody up, even if that caller ceases to be polled.
struct DirectCall<'a>(&'a ReadQueue, LaneId);

/// A task that sends batches until none is left.
struct Sender {
    queue: Arc<ReadQueue>,
    lane: LaneId,
    in_flight: usize,
    is_starting: bool,
    is_counted: bool,
}

impl ReadQueue {
    pub(crate) fn new(reader: Reader) -> Self {
        let most_senders = if reader.calls().has_nodes { 16 } else { 64 };
        Self { reader, most_senders, lanes: Mutex::default() }
    }

    pub(crate) async fn get(self: &Arc<Self>, reads: &[Read<'_>]) -> Results {
        let is_bulky =
            self.reader.calls().has_nodes && reads.len() > self.reader.most_keys_at_worst().max(1);
        if reads.len() <= LONGEST_REQUEST && !is_bulky {
            return self.request(reads, true).await;
        }
        let pieces: Vec<_> = reads
            .chunks(PIECE.min(self.reader.most_keys(0)))
            .map(|reads| self.request(reads, false))
            .collect();
        let mut results = Vec::with_capacity(reads.len());
        for piece in pieces {
            results.extend(piece.await);
        }
        results
    }

    /// Takes its place in the queue at once, without being polled.
    fn request(
        self: &Arc<Self>,
        reads: &[Read<'_>],
        may_go_direct: bool,
    ) -> impl Future<Output = Results> {
        let keys: Vec<_> =
            reads.iter().map(|read| (read.key.to_vec(), read.claim, read.held)).collect();
        let is_a_check = |read: &Read<'_>| read.held.is_some() || read.claim == Claim::Never;
        let is_for_checks = self.reader.calls().has_nodes && reads.iter().all(is_a_check);
        let (id, mut lanes) = (LaneId { runtime: current_runtime(), is_for_checks }, self.lanes());
        let at = position(&lanes, id).unwrap_or_else(|| {
            lanes.push(Lane { id, ..Lane::default() });
            lanes.len() - 1
        });
        let lane = &mut lanes[at];
        let place = if may_go_direct && lane.is_unused() {
            lane.has_direct_call = true;
            Ok((DirectCall(self, id), keys))
        } else {
            let (reply, results) = oneshot::channel();
            lane.waiting.push_back(Request { keys, reply });
            let sender = self.new_sender(lane);
            drop(lanes);
            if let Some(sender) = sender {
                runtime::spawn(async {
                    // Callers that are about to run can then share its first call.
                    yield_now().await;
                    sender.run().await;
                });
            }
            Err(results)
        };
        async move {
            match place {
                Ok((_call, keys)) => Box::pin(self.reader.read(keys)).await,
                Err(results) => results.await.unwrap_or_else(|_| {
                    let cause = "the read's tokio runtime has ended";
                    let error = StoreError::new(StoreErrorKind::Unavailable, cause);
                    reads.iter().map(|_| Err(error.clone())).collect()
                }),
            }
        }
    }

    /// Drop it only after the lock.
    fn new_sender(self: &Arc<Self>, lane: &mut Lane) -> Option<Sender> {
        let is_full = lane.senders >= self.most_senders || self.room(lane) == 0;
        if lane.waiting.is_empty() || lane.is_sender_starting || is_full {
            return None;
        }
        (lane.senders, lane.is_sender_starting) = (lane.senders + 1, true);
        let (queue, lane) = (Arc::clone(self), lane.id);
        Some(Sender { queue, lane, in_flight: 0, is_starting: true, is_counted: true })
    }

    /// How many more keys may be in flight. It is never none while no sender is left to look again.
    fn room(&self, lane: &Lane) -> usize {
        if !self.reader.calls().has_nodes {
            return usize::MAX;
        }
        self.reader.most_keys(lane.answered).saturating_sub(lane.in_flight)
    }

    /// How many keys to put in the next call.
    fn batch_size(&self, lane: &Lane) -> usize {
        let most = self.reader.batch_size.get();
        if self.reader.calls().has_nodes {
            return most.min(self.room(lane));
        }
        // Another store may read a call's keys one by one, so its reads are merged only as needed.
        most.min(lane.waiting.len().div_ceil(self.most_senders + 1 - lane.senders))
    }

    /// Changes the lane, and removes it if nobody is left to serve it.
    fn change<R>(&self, id: LaneId, change: impl FnOnce(&mut Lane) -> R) -> R {
        let mut lanes = self.lanes();
        let at = position(&lanes, id).expect("a lane outlasts its calls");
        let output = change(&mut lanes[at]);
        let _unused = lanes[at].is_unused().then(|| lanes.swap_remove(at));
        drop(lanes);
        output
    }

    fn lanes(&self) -> MutexGuard<'_, Vec<Lane>> {
        self.lanes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn position(lanes: &[Lane], id: LaneId) -> Option<usize> {
    lanes.iter().position(|lane| lane.id == id)
}

impl Lane {
    fn is_unused(&self) -> bool {
        !self.has_direct_call && self.senders == 0
    }

    /// The oldest requests that are still wanted, up to `most` keys unless the first has more.
    fn take(&mut self, most: usize) -> Vec<Request> {
        let (mut batch, mut keys) = (Vec::with_capacity(most.min(self.waiting.len())), 0);
        while let Some(next) = self.waiting.front()
            && ((batch.is_empty() && most > 0) || keys + next.keys.len() <= most)
        {
            if let Some(request) = self.waiting.pop_front().filter(|it| !it.reply.is_closed()) {
                keys += request.keys.len();
                batch.push(request);
            }
        }
        batch
    }
}

impl Drop for DirectCall<'_> {
    fn drop(&mut self) {
        self.0.change(self.1, |lane| lane.has_direct_call = false);
    }
}

impl Sender {
    async fn run(mut self) {
        while let Some(batch) = self.next_batch() {
            let mut keys = Vec::with_capacity(batch.len());
            let mut replies = Vec::with_capacity(batch.len());
            for request in batch {
                replies.push((request.keys.len(), request.reply));
                keys.extend(request.keys);
            }
            let results = self.queue.reader.read(keys).await;
            let has_leases = has_leases(&results);
            let mut results = results.into_iter();
            for (count, reply) in replies {
                // If the caller has left, its leases are given back as they are dropped.
                let _ = reply.send(results.by_ref().take(count).collect());
            }
            // A store that never waits would otherwise keep the callers from their replies.
            yield_now().await;
            if has_leases {
                self.queue.reader.leases.catch_up().await;
            }
        }
    }

    /// With `None`, it has ceased to count, in the same step in which it found nothing to do.
    fn next_batch(&mut self) -> Option<Vec<Request>> {
        let (batch, helper) = self.queue.change(self.lane, |lane| {
            lane.is_sender_starting &= !std::mem::take(&mut self.is_starting);
            lane.answered = lane.answered.saturating_add(self.in_flight);
            lane.in_flight -= self.in_flight;
            let batch = lane.take(self.queue.batch_size(lane));
            self.in_flight = batch.iter().map(|request| request.keys.len()).sum();
            lane.in_flight += self.in_flight;
            self.is_counted = !batch.is_empty();
            lane.senders -= usize::from(!self.is_counted);
            (batch, self.queue.new_sender(lane))
        });
        if let Some(helper) = helper {
            helper.spawn();
        }
        self.is_counted.then_some(batch)
    }

    fn spawn(self) {
        runtime::spawn(self.run());
    }
}

/// Still counted, it is dropped by a runtime that is ending, or for want of one.
impl Drop for Sender {
    fn drop(&mut self) {
        if self.is_counted {
            let _unserved = self.queue.change(self.lane, |lane| {
                lane.senders -= 1;
                lane.in_flight -= self.in_flight;
                lane.is_sender_starting &= !self.is_starting;
                (lane.senders == 0).then(|| std::mem::take(&mut lane.waiting))
            });
        }
    }
}
