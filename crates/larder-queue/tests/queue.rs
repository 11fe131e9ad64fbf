//! The queue alone, on a clock that the tests move.

use std::cell::Cell;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::task::Waker;
use std::time::{Duration, Instant};

use larder_queue::{Line, Queue, Request, Standing, Step, Ticket, Work};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

thread_local! {
    static PASSED: Cell<u64> = const { Cell::new(0) };
}

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn now() -> Instant {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    *START + ms(PASSED.get())
}

fn pass(millis: u64) {
    PASSED.set(PASSED.get() + millis);
}

fn enter(queue: &Queue, callers: u32, timeout: u64) -> Ticket {
    let ticket = queue.ticket();
    ticket.enter(Request { deadline: now() + ms(timeout), callers });
    ticket
}

fn is_running(ticket: &Ticket) -> bool {
    ticket.poll(Waker::noop()) == Standing::Running
}

/// The order in which loads of 100 ms finish, when they come a millisecond apart.
fn order(callers: &[u32], timeout: u64) -> Vec<usize> {
    let queue = Queue::new(1, now);
    let tickets: Vec<_> = callers.iter().map(|&n| (enter(&queue, n, timeout), pass(1)).0).collect();
    let mut finished = Vec::new();
    while let Some(running) = tickets.iter().position(is_running) {
        pass(100);
        tickets[running].finish();
        finished.push(running);
    }
    finished
}

#[test]
fn loads_go_in_order_if_all_fit_and_otherwise_by_callers_and_then_newest_first() {
    let callers = [1, 0, 1, 1, 5, 0];
    assert_eq!(order(&callers, 700), [0, 1, 2, 3, 4, 5]);
    assert_eq!(order(&callers, 350), [0, 4, 3, 2]);
}

#[test]
fn a_paused_load_lends_its_turn_only_to_one_that_is_needed_and_goes_on_first() {
    let queue = Queue::new(1, now);
    let [outer, stranger, inner] = [1; 3].map(|callers| enter(&queue, callers, 999));
    outer.pause();
    assert!(![&outer, &stranger, &inner].into_iter().any(is_running));
    inner.set_needed();
    outer.resume();
    assert!(is_running(&inner) && !is_running(&outer));
    inner.finish();
    assert!(is_running(&outer));
    drop(outer);
    assert!(is_running(&stranger));
}

#[test]
fn loads_that_make_room_let_in_four_for_each_turn_and_no_more() {
    let queue = Queue::new(1, now);
    let [first, others @ .., fifth] = [1; 5].map(|callers| enter(&queue, callers, 999));
    for load in [&first].into_iter().chain(&others) {
        assert!(is_running(load));
        load.pause();
        load.make_room();
    }
    assert!(!is_running(&fifth));
    drop(first);
    assert!(is_running(&fifth));
}

#[test]
fn an_overdue_load_is_stopped_and_loses_its_turn() {
    struct Flag(AtomicBool);
    impl Work for Flag {
        fn stop(&self) {
            self.0.store(true, SeqCst);
        }
    }
    let (queue, work) = (Queue::new(1, now), Arc::new(Flag(AtomicBool::new(false))));
    let (stalled, next) = (enter(&queue, 1, 100), enter(&queue, 1, 150));
    stalled.set_work(Arc::<Flag>::downgrade(&work));
    assert_eq!(next.poll(Waker::noop()), Standing::Waiting { until: now() + ms(100) });
    pass(100);
    next.end_overdue();
    assert!(work.0.load(SeqCst) && is_running(&next) && !is_running(&stalled));
    assert_eq!((stalled.time_after_queueing(), next.time_after_queueing()), (None, Some(ms(50))));
}

fn join(queue: &Queue, line: &Line, member: usize, callers: u32) -> Ticket {
    let ticket = queue.ticket();
    line.join(&ticket, member, Request { deadline: now() + ms(5_000), callers }, ms(1_000), now());
    ticket
}

#[test]
fn a_batch_leaves_when_it_is_full_or_a_load_has_waited_for_long_enough() {
    let queue = Queue::new(usize::MAX, now);
    let line = queue.line(3, ms(5));
    let waits_for =
        |time| matches!(line.poll(Waker::noop()), Step::Wait(at) if at == now() + ms(time));
    let calls = |these: &[usize]| matches!(line.poll(Waker::noop()), Step::Call { members, .. } if members == these);
    let unwanted = join(&queue, &line, 0, 0);
    assert!(waits_for(1_000));
    unwanted.add_callers(1);
    assert!(waits_for(5));
    let _others = [1, 2, 3].map(|member| join(&queue, &line, member, 1));
    assert!(calls(&[0, 1, 2]) && waits_for(5));
    pass(5);
    assert!(calls(&[3]) && matches!(line.poll(Waker::noop()), Step::Rest));
}

#[derive(Clone, Debug)]
enum Op {
    Enter(u32, u64),
    Join(u32),
    Pass(u64),
    On(prop::sample::Index, fn(&Ticket)),
    Drop(prop::sample::Index),
}

fn op() -> impl Strategy<Value = Op> {
    let calls: Vec<fn(&Ticket)> = vec![
        Ticket::finish,
        Ticket::end,
        Ticket::end_overdue,
        Ticket::pause,
        Ticket::make_room,
        Ticket::resume,
        Ticket::set_needed,
        |ticket| ticket.add_callers(1),
    ];
    prop_oneof![
        2 => (0..3_u32, 0..300_u64).prop_map(|(callers, timeout)| Op::Enter(callers, timeout)),
        2 => (0..3_u32).prop_map(Op::Join),
        1 => prop_oneof![0..20_u64, 0..3_000_u64].prop_map(Op::Pass),
        4 => (any::<prop::sample::Index>(), prop::sample::select(calls))
            .prop_map(|(at, call)| Op::On(at, call)),
        1 => any::<prop::sample::Index>().prop_map(Op::Drop),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_limit_holds_each_member_comes_out_once_and_no_turn_is_lost(
        turns in 1..4_usize,
        ops in prop::collection::vec(op(), 0..120),
    ) {
        let queue = Queue::new(turns, now);
        let (line, mut tickets, mut members) = (queue.line(3, ms(5)), Vec::new(), BTreeSet::new());
        for (number, op) in ops.into_iter().chain([Op::Pass(5_000)]).enumerate() {
            match op {
                Op::Enter(callers, timeout) => tickets.push(enter(&queue, callers, timeout)),
                Op::Join(callers) => {
                    members.insert(number);
                    tickets.push(join(&queue, &line, number, callers));
                }
                Op::Pass(millis) => pass(millis),
                Op::On(..) | Op::Drop(_) if tickets.is_empty() => {}
                Op::On(at, call) => call(at.get(&tickets)),
                Op::Drop(at) => drop(tickets.swap_remove(at.index(tickets.len()))),
            }
            loop {
                let out = match line.poll(Waker::noop()) {
                    Step::Call { ticket, members } => {
                        prop_assert!((1..=3).contains(&members.len()));
                        tickets.push(ticket);
                        members
                    }
                    Step::Drop(members) => members,
                    Step::Wait(_) | Step::Rest => break,
                };
                prop_assert!(out.iter().all(|member| members.remove(member)));
            }
            prop_assert!(tickets.iter().filter(|it| is_running(it)).count() <= turns);
        }
        prop_assert!(members.is_empty());
        tickets.clear();
        let new: Vec<_> = (0..=turns).map(|_| enter(&queue, 1, 99)).collect();
        prop_assert_eq!(new.iter().filter(|it| is_running(it)).count(), turns);
    }
}
