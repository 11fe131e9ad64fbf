//! Times a call without the time for which the operating system ran something else.

use std::fs::File;
use std::io::{Read, Seek};
use std::time::{Duration, Instant};

/// How old the readings may be when a call begins.
const FRESH: Duration = Duration::from_millis(1);

/// What Linux tells of one thread.
pub(super) struct Account(Option<File>);

impl Account {
    pub(super) fn of_this_thread() -> Self {
        Self(File::open("/proc/thread-self/schedstat").ok())
    }

    /// For how long it has run, and for how long it has waited for a core.
    fn read(&self) -> Option<[Duration; 2]> {
        let (mut file, mut text) = (self.0.as_ref()?, [0; 64]);
        let len = file.rewind().and_then(|()| file.read(&mut text)).ok()?;
        let mut nanos = str::from_utf8(&text[..len]).ok()?.split(' ').map(str::parse);
        Some([nanos.next()?.ok()?, nanos.next()?.ok()?].map(Duration::from_nanos))
    }
}

/// Keeps the slowest of a thread's calls, which may have to wait for one other thread.
pub(super) struct Stopwatch {
    threads: [Account; 2],
    read_at: Instant,
    readings: Option<Readings>,
    pub(super) slowest: Duration,
}

#[derive(Clone, Copy)]
struct Readings {
    both_ran: Duration,
    own_waited: Duration,
}

impl Stopwatch {
    pub(super) fn beside(other: Account) -> Self {
        let threads = [Account::of_this_thread(), other];
        Self { readings: read(&threads), threads, read_at: Instant::now(), slowest: Duration::ZERO }
    }

    /// A call counts for no more than both threads ran meanwhile, and without its wait for a core.
    /// Where the system does not tell those, it counts in full.
    pub(super) fn time(&mut self, call: impl FnOnce()) {
        let start = Instant::now();
        call();
        let mut taken = start.elapsed();
        if start + taken > self.read_at + FRESH {
            self.read_at = Instant::now();
            let now = read(&self.threads);
            if let Some((now, before)) = now.zip(self.readings) {
                taken = taken.saturating_sub(now.own_waited - before.own_waited);
                taken = taken.min(now.both_ran - before.both_ran);
            }
            self.readings = now;
        }
        self.slowest = self.slowest.max(taken);
    }
}

fn read([own, other]: &[Account; 2]) -> Option<Readings> {
    let ([own_ran, own_waited], [other_ran, _]) = (own.read()?, other.read()?);
    Some(Readings { both_ran: own_ran + other_ran, own_waited })
}
