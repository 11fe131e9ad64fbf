//! The rule on origin loads. These histories are too short to be allowed any spare load.

use super::*;

impl Run {
    pub(super) fn load_of(mut self, key: Key, process: ProcessId, began: u64) -> Self {
        let load = Load {
            keys: vec![key],
            began: at(began),
            ended: at(began + 10),
            ending: Ending::Value,
        };
        self.histories[process].loads.push(load);
        self
    }

    pub(super) fn load(self, process: ProcessId, began: u64) -> Self {
        self.load_of(KEY, process, began)
    }
}

fn stored(server: ServerKind) -> Run {
    run(server).load(WRITER, 0)
}

#[test]
fn a_key_is_loaded_again_only_if_its_load_failed_or_it_expires() {
    assert_eq!(stored(Redis).load(READER, 5).broken(), [Rule::Loads]);
    assert_eq!(stored(Redis).load(READER, 9_000).broken(), [Rule::Loads]);
    let mut failed = stored(Redis).load(READER, 20);
    failed.histories[WRITER].loads[0].ending = Ending::Error;
    assert_eq!(failed.broken(), []);
    assert_eq!(
        run(Redis).load_of(BRIEF_KEY, WRITER, 0).load_of(BRIEF_KEY, READER, 400).broken(),
        []
    );
}

#[test]
fn a_write_explains_one_load_after_it() {
    let written = || invalidated_at_200(Redis).load(WRITER, 0);
    assert_eq!(written().load(READER, 300).broken(), []);
    assert_eq!(written().load(READER, 90).broken(), [Rule::Loads]);
    assert_eq!(written().load(READER, 300).load(ASKER, 301).broken(), [Rule::Loads]);
    assert_eq!(
        invalidated_at_200(Redis).load(WRITER, 900).load(READER, 999).broken(),
        [Rule::Loads]
    );
}

#[test]
fn a_failed_write_explains_loads_while_it_is_retried() {
    let loads_at = |times: [u64; 3]| {
        let run = stored(Redis).fault(Fault::HoldReplies(WRITER), 2_000..5_000);
        let run = run.call(WRITER, Operation::Clear, 2_000..2_500, STORE_FAILED);
        times.iter().fold(run, |run, &time| run.load(READER, time)).broken()
    };
    assert_eq!(loads_at([3_000, 4_000, 5_000]), []);
    assert_eq!(loads_at([3_000, 8_000, 9_000]), [Rule::Loads]);
}

#[test]
fn a_holder_that_stalls_may_lose_its_lease_but_may_not_load_a_stored_key() {
    let stalled = |process: ProcessId| {
        let mut run = stored(Redis).load(READER, 1_100);
        run.histories[process].stalls.push(at(5)..at(1_200));
        run.broken()
    };
    assert_eq!(stalled(WRITER), []);
    assert_eq!(stalled(READER), [Rule::Loads]);
}

#[test]
fn a_lease_may_lapse_under_slow_store_calls_but_not_under_a_slow_load() {
    let loaded_twice = |read: u64, load: u64| {
        let mut run = stored(Redis).load(READER, 1_050);
        run.histories[WRITER].loads[0].ended = at(load);
        run.call(WRITER, Operation::GetMany(vec![KEY]), 0..read, Some(Outcome::OriginFailed))
            .broken()
    };
    assert_eq!(loaded_twice(1_100, 10), []);
    assert_eq!(loaded_twice(900, 10), [Rule::Loads]);
    assert_eq!(loaded_twice(1_600, 1_500), [Rule::Loads]);
}

#[test]
fn a_burst_explains_nothing() {
    let run = stored(Redis).fault(Fault::Burst, 2_000..2_020).load(READER, 2_010);
    assert_eq!(run.broken(), [Rule::Loads]);
}

#[test]
fn a_lost_connection_explains_loads_in_its_process_until_it_is_back() {
    let cut_off = || stored(Redis).fault(Fault::BlackHole(READER), 2_000..5_000);
    assert_eq!(cut_off().load(READER, 3_000).load(READER, 6_000).broken(), []);
    assert_eq!(cut_off().load(ASKER, 3_000).broken(), [Rule::Loads]);
    assert_eq!(cut_off().load(READER, 7_100).broken(), [Rule::Loads]);
}

#[test]
fn an_outage_explains_a_load_a_second_or_fewer_with_trust() {
    let loads_after = |run: Run, wait: u64| {
        let run = run.fault(Fault::StopServer(0), 2_000..9_000);
        run.load(READER, 3_000).load(READER, 3_000 + wait).broken()
    };
    assert_eq!(loads_after(run(Redis), 1_000), []);
    assert_eq!(loads_after(run(Redis), 900), [Rule::Loads]);
    assert_eq!(loads_after(run(Redis).trusting(READER), 3_000), []);
    assert_eq!(loads_after(run(Redis).trusting(READER), 2_900), [Rule::Loads]);
}

#[test]
fn a_restart_explains_one_load_in_the_fleet() {
    let restarted = || stored(Redis).fault(Fault::RestartServer(0), 2_000..2_100);
    assert_eq!(restarted().load(READER, 9_000).broken(), []);
    assert_eq!(restarted().load(READER, 9_000).load(ASKER, 9_100).broken(), [Rule::Loads]);
}

#[test]
fn a_dead_server_explains_loads_of_its_own_keys_alone() {
    let loaded_again = |dead, key| {
        let run = run(ThreeMemcached).fault(Fault::StopServer(dead), 2_000..5_000);
        run.load_of(key, WRITER, 0).load_of(key, READER, 3_000).broken()
    };
    assert_eq!(loaded_again(1, Key(4)), []);
    assert_eq!(loaded_again(0, Key(4)), []);
    assert_eq!(loaded_again(2, Key(4)), [Rule::Loads]);
}

#[test]
fn a_write_explains_a_load_in_each_process_that_was_waiting_for_the_key() {
    let loads = |count| {
        let written = stored(Redis).call(WRITER, Operation::Invalidate(KEY), 1_000..1_001, DONE);
        let run = written.call(READER, Operation::Get(KEY), 990..1_020, Some(Outcome::GaveUp));
        (0..count).fold(run, |run, it| run.load(READER, 1_010 + 20 * it)).broken()
    };
    assert_eq!(loads(2), []);
    assert_eq!(loads(3), [Rule::Loads]);
}

#[test]
fn processes_load_side_by_side_only_just_after_two_loads_that_writes_beat() {
    let stampede = |beaten: u64, at: u64| {
        let beat = |run: Run, it: u64| {
            run.load(WRITER, it * 600).call(
                WRITER,
                Operation::Invalidate(KEY),
                it * 600 + 1..it * 600 + 2,
                DONE,
            )
        };
        let mut run = (2 - beaten..2).fold(run(Redis), beat);
        run.terms.load_time = Time::from_millis(200);
        (0..3).fold(run, |run, process| run.load(process, at + process as u64)).broken()
    };
    assert_eq!(stampede(2, 700), []);
    assert_eq!(stampede(1, 700), [Rule::Loads]);
    assert_eq!(stampede(2, 5_000), [Rule::Loads]);
}

#[test]
fn a_load_that_fails_has_its_key_until_it_ends_and_for_error_ttl() {
    let loaded_again = |process, began| {
        let mut run = stored(Redis).load(process, began);
        (run.histories[WRITER].loads[0].ending, run.terms.error_ttl) = (Ending::Error, at(2_000));
        run.broken()
    };
    assert_eq!(loaded_again(READER, 5), [Rule::Loads]);
    assert_eq!(loaded_again(READER, 1_000), []);
    assert_eq!(loaded_again(WRITER, 1_000), [Rule::Loads]);
    assert_eq!(loaded_again(WRITER, 2_010), []);
}

#[test]
fn a_full_server_explains_loads_only_of_keys_that_it_lacks() {
    let full = |run: Run| {
        let run = run.load(WRITER, 0).fault(Fault::FillServer(0), 2_000..5_000);
        run.load(READER, 3_000).load(ASKER, 3_000).broken()
    };
    assert_eq!(full(run(Redis)), [Rule::Loads]);
    assert_eq!(full(invalidated_at_200(Redis)), []);
}

#[test]
fn a_tag_invalidation_explains_loads_of_other_keys_only_on_a_full_memcached() {
    let invalidated = |server, at: u64| {
        let run = stored(server).fault(Fault::FillServer(0), 2_000..5_000);
        run.call(WRITER, Operation::InvalidateTag(Tag(1)), at..at + 1, DONE)
            .load(READER, 9_000)
            .broken()
    };
    assert_eq!(invalidated(Memcached, 3_000), []);
    assert_eq!(invalidated(Memcached, 1_000), [Rule::Loads]);
    assert_eq!(invalidated(Redis, 3_000), [Rule::Loads]);
}

#[test]
fn a_failed_tag_invalidation_explains_as_much_if_memcached_fills_before_its_last_try() {
    let filled_at = |at: u64| {
        let run = stored(Memcached).fault(Fault::BlackHole(WRITER), 2_000..5_000);
        run.fault(Fault::FillServer(0), at..at + 2_000)
            .call(WRITER, Operation::InvalidateTag(Tag(1)), 2_000..2_500, STORE_FAILED)
            .load(READER, 12_000)
            .broken()
    };
    assert_eq!(filled_at(4_000), []);
    assert_eq!(filled_at(8_000), [Rule::Loads]);
}

#[test]
fn a_subscription_that_moves_to_another_server_explains_one_load() {
    let loads_at = |times: &[u64]| {
        let mut run = run(Redis).fault(Fault::StopServer(0), 2_000..9_000);
        run.terms.store.as_mut().unwrap().servers = 3;
        times.iter().fold(run, |run, &time| run.load(READER, time)).broken()
    };
    assert_eq!(loads_at(&[2_100, 2_200]), []);
    assert_eq!(loads_at(&[2_100, 2_200, 2_300]), [Rule::Loads]);
    assert_eq!(loads_at(&[6_100, 6_200]), [Rule::Loads]);
}

#[test]
fn a_gathered_batch_explains_a_load_of_a_key_that_its_own_loader_reads() {
    let loaded_again = |window: u64, is_nested: bool| {
        let mut run = stored(Redis).load(WRITER, 5).call(WRITER, Operation::Get(KEY), 2..3, None);
        run.terms.batch_window = at(window);
        run.histories[WRITER].loads[0].keys.push(PAGE);
        run.histories[WRITER].calls[0].is_nested = is_nested;
        run.broken()
    };
    assert_eq!(loaded_again(1, true), []);
    assert_eq!(loaded_again(0, true), [Rule::Loads]);
    assert_eq!(loaded_again(1, false), [Rule::Loads]);
}
