//! Each rule is shown failing, beside the nearest history that it must accept. Times are in
//! milliseconds.

mod cost;
mod loads;

use std::ops::Range;

use crate::*;

const KEY: Key = Key(1);
const TAG: Tag = Tag(0);
const BRIEF_KEY: Key = Key(6);
/// It has the tag too.
const PAGE: Key = Key(1_001);
const TRUST_IN_OUTAGE: Time = Time::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
enum ServerKind {
    Redis,
    Memcached,
    /// The first has the generation.
    ThreeMemcached,
}

use ServerKind::{Memcached, Redis, ThreeMemcached};

const WRITER: ProcessId = 0;
const READER: ProcessId = 1;
const ASKER: ProcessId = 2;

const DONE: Option<Outcome> = Some(Outcome::Done(Vec::new()));
const STORE_FAILED: Option<Outcome> = Some(Outcome::StoreFailed);

fn at(millis: u64) -> Time {
    Time::from_millis(millis)
}

fn loaded(maker: ProcessId, span: Range<u64>) -> Row {
    Row {
        key: KEY,
        version: at(span.start),
        basis: at(span.start),
        made: at(span.end),
        maker,
        inserted: false,
    }
}

fn old() -> Row {
    loaded(WRITER, 0..10)
}

fn run(server: ServerKind) -> Run {
    let history =
        |id| History { slot: id, local_ttl: (id == ASKER).then_some(at(0)), ..History::default() };
    let store = StoreTerms {
        has_broadcasts: server == Redis,
        servers: if server == Redis { 1 } else { 3 },
        timeout: at(500),
        lease_ttl: at(1_000),
        poll_every: at(19),
        round_trip: at(1),
        bytes_a_second: 1e9,
        probes_a_second: 0,
        needs: Box::new(|server, key| server == 0 || key.0 as usize % 3 == server),
    };
    let key = |key| {
        let ttl = at(if key == BRIEF_KEY { 300 } else { 1_000_000 });
        let (tag, life) = ([KEY, PAGE].contains(&key).then_some(TAG), ttl + at(700));
        let life = if key == BRIEF_KEY { life } else { ttl };
        KeyTerms { tag, fresh_for: ttl, life, bytes: 1_000, is_derived: key == PAGE }
    };
    let terms = Terms {
        machine: Machine::Real,
        store: Some(store),
        key: Box::new(key),
        caches: 1,
        load_time: at(10),
        load_timeout: at(60_000),
        longest_call: at(10_000),
        error_ttl: at(0),
        max_concurrent_loads: None,
        expire_after_idle: None,
        batch_window: at(0),
    };
    let (faults, levels, traffic) = Default::default();
    Run { terms, faults, histories: (0..3).map(history).collect(), levels, traffic }
}

fn invalidated_at_200(server: ServerKind) -> Run {
    run(server).call(WRITER, Operation::Invalidate(KEY), 100..200, DONE)
}

impl Run {
    fn call(
        mut self,
        process: ProcessId,
        operation: Operation,
        span: Range<u64>,
        outcome: Option<Outcome>,
    ) -> Self {
        let calls = &mut self.histories[process].calls;
        calls.push(Call {
            operation,
            began: at(span.start),
            ended: at(span.end),
            outcome,
            is_nested: false,
        });
        calls.sort_by_key(|call| call.began);
        self
    }

    fn get(self, process: ProcessId, began: u64, row: Row) -> Self {
        let outcome = Some(Outcome::Done(vec![row]));
        self.call(process, Operation::Get(row.key), began..began + 2_000, outcome)
    }

    fn pause(mut self, process: ProcessId, span: Range<u64>) -> Self {
        self.histories[process].pauses.push(at(span.start)..at(span.end));
        self
    }

    fn fault(mut self, fault: Fault, span: Range<u64>) -> Self {
        self.faults.push((fault, at(span.start)..at(span.end)));
        self
    }

    fn trusting(mut self, process: ProcessId) -> Self {
        self.histories[process].trust_in_outage = TRUST_IN_OUTAGE;
        self
    }

    fn broken(&self) -> Vec<Rule> {
        violations(self).iter().map(|violation| violation.rule).collect()
    }
}

#[test]
fn every_kind_of_write_holds_at_once_in_its_own_process() {
    let refreshed = Some(Outcome::Done(vec![loaded(WRITER, 110..120)]));
    for (write, outcome) in [
        (Operation::Invalidate(KEY), DONE),
        (Operation::Invalidate(KEY), STORE_FAILED),
        (Operation::Insert(KEY), DONE),
        (Operation::InvalidateTag(TAG), DONE),
        (Operation::Clear, DONE),
        (Operation::Refresh(KEY), refreshed),
    ] {
        let written = || run(Redis).call(WRITER, write.clone(), 100..200, outcome.clone());
        assert_eq!(written().get(WRITER, 201, old()).broken(), [Rule::Invalidated], "{write:?}");
        assert_eq!(written().get(WRITER, 199, old()).broken(), []);
        assert_eq!(written().get(WRITER, 201, loaded(WRITER, 150..160)).broken(), []);
    }
}

#[test]
fn a_write_says_nothing_of_other_keys_and_tags() {
    for write in [Operation::Invalidate(Key(3)), Operation::InvalidateTag(Tag(1))] {
        assert_eq!(
            run(Redis).call(WRITER, write, 100..200, DONE).get(WRITER, 300, old()).broken(),
            []
        );
    }
}

#[test]
fn another_process_may_lag_by_its_window_and_no_more() {
    for (server, reader, window) in [
        (Redis, READER, 3_000),
        (Memcached, READER, 1_000),
        (Redis, ASKER, 0),
        (Memcached, ASKER, 0),
    ] {
        let read = |began| invalidated_at_200(server).get(reader, began, old()).broken();
        assert_eq!(read(200 + window), []);
        assert_eq!(read(201 + window), [Rule::Invalidated]);
    }
}

#[test]
fn trust_in_outage_widens_the_window_only_while_the_store_cannot_vouch() {
    let read = |fault, began| {
        let run = invalidated_at_200(Memcached).trusting(READER).fault(fault, 500..9_000);
        run.get(READER, began, old()).broken()
    };
    assert_eq!(read(Fault::BlackHole(READER), 3_200), []);
    assert_eq!(read(Fault::BlackHole(READER), 3_201), [Rule::Invalidated]);
    for fault in [Fault::BlackHole(WRITER), Fault::LoseBroadcasts(READER), Fault::Burst] {
        assert_eq!(read(fault, 1_201), [Rule::Invalidated], "{fault:?}");
    }
    let own = invalidated_at_200(Memcached).trusting(WRITER).fault(Fault::StopServer(0), 0..9_000);
    assert_eq!(own.get(WRITER, 201, old()).broken(), [Rule::Invalidated]);
}

#[test]
fn a_pause_does_not_widen_the_window() {
    let run = invalidated_at_200(Redis).pause(READER, 50..4_000).get(READER, 4_001, old());
    assert_eq!(run.broken(), [Rule::Invalidated]);
}

#[test]
fn a_write_that_was_not_acknowledged_binds_no_other_process() {
    for outcome in [STORE_FAILED, None] {
        let run = run(Redis).call(WRITER, Operation::Clear, 100..200, outcome);
        assert_eq!(run.get(READER, 9_000, old()).broken(), []);
    }
}

#[test]
fn a_read_may_share_a_store_call_that_is_in_flight_but_not_a_load() {
    let joined = |row| invalidated_at_200(Redis).get(ASKER, 190, row).get(ASKER, 210, row).broken();
    assert_eq!(joined(old()), []);
    assert_eq!(joined(loaded(ASKER, 90..220)), [Rule::Invalidated]);
}

#[test]
fn a_load_without_the_store_is_trusted_for_a_second_in_its_own_process() {
    let row = loaded(READER, 0..1_000);
    let unshared = || {
        let mut run = invalidated_at_200(Memcached);
        run.histories[READER].store_errors.push((at(1_001), KEY, String::new()));
        run
    };
    assert_eq!(unshared().get(READER, 2_000, row).broken(), []);
    assert_eq!(unshared().get(READER, 2_200, row).broken(), [Rule::Invalidated]);
    assert_eq!(unshared().get(ASKER, 2_000, row).broken(), [Rule::Invalidated]);
    assert_eq!(invalidated_at_200(Memcached).get(READER, 2_000, row).broken(), [Rule::Invalidated]);
}

#[test]
fn an_insert_loses_only_to_writes_that_begin_after_it_is_acknowledged() {
    let row = Row { inserted: true, ..loaded(READER, 50..50) };
    let inserted = |ended, outcome| {
        let run =
            invalidated_at_200(Redis).call(READER, Operation::Insert(KEY), 50..ended, outcome);
        run.get(WRITER, 300, row).broken()
    };
    assert_eq!(inserted(99, DONE), [Rule::Invalidated]);
    assert_eq!(inserted(101, DONE), []);
    assert_eq!(inserted(99, STORE_FAILED), []);
}

#[test]
fn a_value_has_its_life_and_the_time_it_took_to_store() {
    let row = Row { key: BRIEF_KEY, ..old() };
    let read = |run: Run, began| run.get(READER, began, row).broken();
    assert_eq!(read(run(Redis), 1_510), []);
    assert_eq!(read(run(Redis), 1_511), [Rule::PastLimit]);
    assert_eq!(read(run(Redis).pause(WRITER, 20..2_000), 3_000), []);
    assert_eq!(read(run(Redis).pause(WRITER, 600..2_000), 3_000), [Rule::PastLimit]);
    assert_eq!(read(run(Redis).pause(READER, 20..2_000), 3_000), [Rule::PastLimit]);
}

#[test]
fn a_call_hangs_if_it_runs_too_long_while_its_process_is_awake() {
    for outcome in [DONE, None] {
        let slow = || run(Redis).call(WRITER, Operation::Clear, 0..11_000, outcome.clone());
        assert_eq!(slow().broken(), [Rule::Hung]);
        assert_eq!(slow().pause(WRITER, 1_000..3_000).broken(), []);
        assert_eq!(slow().pause(WRITER, 10_500..15_000).broken(), [Rule::Hung]);
    }
}

#[test]
fn a_get_may_fail_only_because_of_the_origin() {
    for get in [
        Operation::Get(KEY),
        Operation::GetMany(vec![KEY]),
        Operation::GetScoped(KEY),
        Operation::GetBlocking(KEY),
    ] {
        let ending = |outcome| run(Redis).call(READER, get.clone(), 0..1, Some(outcome)).broken();
        assert_eq!(ending(Outcome::OriginFailed), []);
        assert_eq!(ending(Outcome::StoreFailed), [Rule::Failed]);
        assert_eq!(ending(Outcome::Failed("LeaseTimeout".into())), [Rule::Failed]);
    }
}

#[test]
fn a_call_must_return_what_it_asked_for() {
    for operation in
        [Operation::Get(Key(2)), Operation::GetMany(vec![KEY, Key(2)]), Operation::Refresh(KEY)]
    {
        let run = run(Redis).call(READER, operation, 100..200, Some(Outcome::Done(vec![old()])));
        assert_eq!(run.broken(), [Rule::WrongAnswer]);
    }
}

#[test]
fn only_a_read_that_loads_nothing_may_find_nothing() {
    let empty = |operation| run(Redis).call(READER, operation, 100..200, DONE).broken();
    assert_eq!(empty(Operation::GetIfStored(KEY)), []);
    assert_eq!(empty(Operation::GetScoped(KEY)), [Rule::WrongAnswer]);
}

#[test]
fn memory_may_warm_up_but_not_keep_growing() {
    let sized = |size: fn(usize) -> usize| {
        let heap =
            Level { name: "heap".into(), samples: (0..100).map(size).collect(), slack: 2 << 20 };
        Run { levels: vec![heap], ..run(Redis) }.broken()
    };
    assert_eq!(sized(|sample| sample.min(25) << 20), []);
    assert_eq!(sized(|sample| sample * 50_000), [Rule::Growth]);
}

#[test]
fn a_page_is_not_made_from_a_value_that_its_tag_had_ended() {
    let page = |basis| Row { key: PAGE, basis: at(basis), ..loaded(READER, 300..310) };
    let read = |write, basis| {
        run(Memcached).call(WRITER, write, 100..200, DONE).get(READER, 5_000, page(basis)).broken()
    };
    assert_eq!(read(Operation::InvalidateTag(TAG), 0), [Rule::Derived]);
    assert_eq!(read(Operation::InvalidateTag(TAG), 250), []);
    assert_eq!(read(Operation::Invalidate(KEY), 0), []);
}

#[test]
fn a_failover_may_lose_a_write_for_five_seconds_or_with_its_writer() {
    let failed_over = || invalidated_at_200(Redis).fault(Fault::Failover(0), 50..1_000);
    assert_eq!(failed_over().get(ASKER, 6_000, old()).broken(), []);
    assert_eq!(failed_over().get(ASKER, 6_001, old()).broken(), [Rule::Invalidated]);
    let mut orphaned = failed_over().get(ASKER, 20_000, old());
    orphaned.histories[WRITER].died = Some(at(2_000));
    assert_eq!(orphaned.broken(), []);
}
