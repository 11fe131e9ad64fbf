//! The rules that hold only in a simulation, where nothing is late by chance.

use super::*;

const GAVE_UP: Option<Outcome> = Some(Outcome::GaveUp);

fn simulated() -> Run {
    let mut run = run(Redis);
    run.terms.machine = Machine::Simulated;
    run
}

/// One process with one turn, and a timeout of a second.
fn limited() -> Run {
    let mut run = simulated();
    run.histories.truncate(1);
    run.terms =
        Terms { store: None, max_concurrent_loads: Some(1), load_timeout: at(1_000), ..run.terms };
    run
}

impl Run {
    fn timed_out(self, key: u32, began: u64) -> Self {
        self.call(WRITER, Operation::Get(Key(key)), began..began + 1_000, Some(Outcome::TimedOut))
    }

    fn served(self, key: u32, began: u64) -> Self {
        let row = Row { key: Key(key), ..loaded(WRITER, began..began + 10) };
        let outcome = Some(Outcome::Done(vec![row]));
        self.load_of(row.key, WRITER, began).call(
            WRITER,
            Operation::Get(row.key),
            began..began + 10,
            outcome,
        )
    }

    /// These histories leave out the loads that kept the turn busy, so their reads count as slow too.
    fn broken_by_the_queue(&self) -> Vec<Rule> {
        self.broken().into_iter().filter(|&rule| rule != Rule::SlowRead).collect()
    }

    fn with_traffic(mut self, operations: u64, bytes: u64) -> Self {
        self.traffic = vec![Traffic::default(), Traffic { at: at(9_000), operations, bytes }];
        self
    }
}

#[test]
fn a_read_waits_for_three_loads_unless_the_store_is_in_trouble() {
    let read = |run: Run, ended| run.call(READER, Operation::Get(KEY), 0..ended, GAVE_UP).broken();
    assert_eq!(read(simulated(), 165), []);
    assert_eq!(read(simulated(), 166), [Rule::SlowRead]);
    assert_eq!(read(simulated().fault(Fault::KillWorker(WRITER), 0..1), 900), []);
}

#[test]
fn a_fault_excuses_a_wait_only_until_its_aftermath_ends_and_a_write_only_in_its_process() {
    let killed = || simulated().fault(Fault::KillWorker(WRITER), 0..1);
    let read = |ended| killed().call(READER, Operation::Get(KEY), 0..ended, GAVE_UP).broken();
    assert_eq!(read(4_660), []);
    assert_eq!(read(4_670), [Rule::SlowRead]);
    assert_eq!(killed().call(READER, Operation::Clear, 0..100, DONE).broken(), [Rule::SlowWrite]);
}

#[test]
fn when_loads_fail_a_read_waits_for_each_other_process_too() {
    let read = |ended| {
        let mut run = simulated().load(WRITER, 0);
        run.histories[WRITER].loads[0].ending = Ending::Error;
        run.call(READER, Operation::Get(KEY), 0..ended, GAVE_UP).broken()
    };
    assert_eq!(read(275), []);
    assert_eq!(read(276), [Rule::SlowRead]);
}

#[test]
fn a_write_takes_a_few_round_trips() {
    let write = |ended| simulated().call(WRITER, Operation::Clear, 0..ended, DONE).broken();
    assert_eq!(write(20), []);
    assert_eq!(write(21), [Rule::SlowWrite]);
}

#[test]
fn traffic_follows_the_values_that_change_and_not_the_reads_of_a_copy() {
    let read_often = || {
        let hit = |run: Run, it| {
            run.call(READER, Operation::Get(KEY), it..it, Some(Outcome::Done(vec![old()])))
        };
        (100..200).fold(simulated().load(WRITER, 0), hit)
    };
    assert_eq!(read_often().with_traffic(20, 10_000).broken(), []);
    assert_eq!(read_often().with_traffic(100, 10_000).broken(), [Rule::Operations]);
    assert_eq!(read_often().with_traffic(20, 100_000).broken(), [Rule::Bytes]);
}

#[test]
fn trouble_is_told_of_only_until_soon_after_a_fault() {
    let alarmed = |time| {
        let mut run = simulated().fault(Fault::StopServer(0), 0..1_000);
        run.histories[READER].alarms.push(at(time));
        run.broken()
    };
    assert_eq!(alarmed(5_500), []);
    assert_eq!(alarmed(5_501), [Rule::Alarm]);
}

#[test]
fn an_error_needs_a_load_that_failed_and_a_load_gets_its_time() {
    let ended = |ending| {
        let failed = Some(Outcome::OriginFailed);
        let mut run = simulated().load(READER, 0).call(READER, Operation::Get(KEY), 0..10, failed);
        run.histories[READER].loads[0].ending = ending;
        run.broken()
    };
    assert_eq!(ended(Ending::Error), []);
    assert_eq!(ended(Ending::Value), [Rule::Failed]);
    assert_eq!(ended(Ending::Dropped), [Rule::Failed, Rule::Dropped]);
}

#[test]
fn a_failed_write_holds_once_the_store_is_back() {
    let read = |began| {
        let run = simulated().fault(Fault::BlackHole(WRITER), 0..2_000);
        let run = run.call(WRITER, Operation::Clear, 100..600, STORE_FAILED);
        run.call(ASKER, Operation::Get(KEY), began..began, Some(Outcome::Done(vec![old()])))
            .broken()
    };
    assert_eq!(read(5_000), []);
    assert_eq!(read(5_001), [Rule::Invalidated]);
}

#[test]
fn a_copy_that_is_trusted_in_an_outage_needs_no_load() {
    let loaded_again = |run: Run| {
        let run = run.load(WRITER, 0).fault(Fault::StopServer(0), 1_000..9_000);
        let run = run.call(READER, Operation::Get(KEY), 20..21, Some(Outcome::Done(vec![old()])));
        run.load(READER, 1_900).broken()
    };
    assert_eq!(loaded_again(simulated()), []);
    assert_eq!(loaded_again(simulated().trusting(READER)), [Rule::Loads]);
}

#[test]
fn under_overload_nine_tenths_of_the_origins_time_serve_callers() {
    let overloaded = |served_of_ten: u64| {
        let run = (0..800).fold(limited(), |run, it| run.timed_out(2_000 + it, u64::from(it) * 4));
        let times = (0..400).filter(|it| it % 10 < served_of_ten);
        times.fold(run, |run, it| run.served(3_000 + it as u32, it * 10)).broken_by_the_queue()
    };
    assert_eq!(overloaded(10), []);
    assert_eq!(overloaded(8), [Rule::Wasted]);
}

#[test]
fn a_crowd_does_not_time_out_behind_one_caller() {
    let waiting = |callers| {
        let busy = (0..100).fold(limited().served(9, 900), |run, it| run.timed_out(2_000 + it, 0));
        (0..callers).fold(busy, |run, _| run.timed_out(2, 0)).broken_by_the_queue()
    };
    assert_eq!(waiting(1), []);
    assert_eq!(waiting(10), [Rule::Starved]);
}

#[test]
fn a_burst_that_fits_in_half_the_timeout_is_served() {
    let burst = |keys| {
        (0..keys)
            .fold(limited().served(9, 0), |run, it| run.timed_out(2_000 + it, 0))
            .broken_by_the_queue()
    };
    assert_eq!(burst(40), [Rule::Refused]);
    assert_eq!(burst(60), []);
}
