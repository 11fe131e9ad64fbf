//! `KeyedLock`, polled by hand so that every order of events is chosen.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use larder_lock::{KeyGuard, KeyedLock};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

#[derive(Default)]
struct Wakes(AtomicUsize);

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}

/// A caller that is polled when it arrives, and afterwards only if it was woken.
struct Caller<'a> {
    waiting: LocalBoxFuture<'a, KeyGuard<u8>>,
    guard: Option<KeyGuard<u8>>,
    wakes: Arc<Wakes>,
}

impl<'a> Caller<'a> {
    fn arrive(lock: &'a KeyedLock<u8>, key: u8) -> Self {
        let mut caller =
            Self { waiting: lock.lock(key).boxed_local(), guard: None, wakes: Arc::default() };
        caller.poll();
        caller
    }

    fn poll(&mut self) {
        let waker = Waker::from(Arc::clone(&self.wakes));
        if let Poll::Ready(guard) = self.waiting.poll_unpin(&mut Context::from_waker(&waker)) {
            self.guard = Some(guard);
        }
    }

    fn wakes(&self) -> usize {
        self.wakes.0.load(SeqCst)
    }
}

#[derive(Clone, Debug)]
enum Op {
    Arrive(u8),
    TryLock(u8),
    /// Whether it holds the key, waits, or was woken and has not yet run.
    Leave(u8, usize),
    RunWoken,
    AskForIdle,
}

fn op() -> impl Strategy<Value = Op> {
    prop_oneof![
        4 => (0..3u8).prop_map(Op::Arrive),
        1 => (0..3u8).prop_map(Op::TryLock),
        4 => (0..3u8, 0..3usize).prop_map(|(key, at)| Op::Leave(key, at)),
        2 => Just(Op::RunWoken),
        1 => Just(Op::AskForIdle),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_history_agrees_with_a_queue_for_each_key(ops in prop::collection::vec(op(), 1..80)) {
        let lock = KeyedLock::new();
        let mut queues: [VecDeque<(usize, Caller)>; 3] = Default::default();
        let mut idlers = Vec::new();
        for (time, op) in ops.into_iter().enumerate() {
            match op {
                Op::Arrive(key) => queues[key as usize].push_back((time, Caller::arrive(&lock, key))),
                Op::TryLock(key) => prop_assert_eq!(lock.try_lock(key).is_some(), queues[key as usize].is_empty()),
                Op::Leave(key, at) => drop(queues[key as usize].remove(at)),
                Op::AskForIdle => idlers.push((time, lock.wait_for_active().boxed_local().fuse(), false)),
                Op::RunWoken => for (_, first) in queues.iter_mut().filter_map(VecDeque::front_mut) {
                    if first.guard.is_none() {
                        prop_assert_eq!(first.wakes(), 1);
                        first.poll();
                        prop_assert!(first.guard.is_some());
                    }
                },
            }
            for (_, behind) in queues.iter().flat_map(|queue| queue.iter().skip(1)) {
                prop_assert!(behind.guard.is_none() && behind.wakes() == 0);
            }
            for (asked, idler, is_done) in &mut idlers {
                *is_done |= idler.now_or_never().is_some();
                prop_assert_eq!(*is_done, queues.iter().flatten().all(|(came, _)| came > asked));
            }
            let mut active = lock.active_keys();
            active.sort_unstable();
            prop_assert_eq!(lock.active_count(), active.len());
            prop_assert!((0..3).all(|key| lock.is_active(&key) == active.contains(&key)));
            prop_assert_eq!(active, (0..3).filter(|&key| !queues[key as usize].is_empty()).collect::<Vec<_>>());
        }
    }
}

#[test]
fn a_million_keys_leave_the_table_empty_and_give_its_memory_back() {
    let lock = KeyedLock::new();
    let memory = allocation_counter::measure(|| {
        let guards: Vec<_> = (0..1_000_000).map(|key| lock.try_lock(key).unwrap()).collect();
        for key in (0..1_000_000).step_by(10) {
            assert!(lock.lock(key).now_or_never().is_none(), "it queues, and is then cancelled");
        }
        assert_eq!(lock.active_count(), guards.len());
    });
    assert_eq!(lock.active_count(), 0);
    assert!(memory.bytes_current < 64 << 10, "{memory:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn work_on_one_key_never_overlaps_and_a_panic_releases_it() {
    let (lock, inside) = (KeyedLock::new(), Arc::new(AtomicUsize::new(0)));
    let work = |n: u32| {
        let (lock, inside) = (lock.clone(), Arc::clone(&inside));
        tokio::spawn(async move {
            let work = async {
                let others = inside.fetch_add(1, SeqCst);
                tokio::task::yield_now().await;
                inside.fetch_sub(1, SeqCst);
                assert!(n != 500, "this one panics while it holds the key");
                others
            };
            lock.run("key", work).await
        })
    };
    let results = futures_util::future::join_all((0..1_000).map(work)).await;
    assert_eq!(results.into_iter().flatten().collect::<Vec<_>>(), [0; 999]);
}
