//! Daily eviction. It is a cap on each entry's deadline, so it needs no timer and cannot race.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use time::{OffsetDateTime, UtcOffset};

const DAY: i64 = 86_400;
/// Room for the seconds until the next eviction, of which there is one every day.
const SPAN_BITS: u32 = 20;

/// The time zone of [`evict_daily_at`](crate::Builder::evict_daily_at).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Zone {
    /// Coordinated Universal Time.
    #[default]
    Utc,
    /// This many minutes east of UTC: `330` for India, `-300` for New York in winter.
    OffsetMinutes(i32),
    /// The system's zone, or UTC if that cannot be read. A time that the clocks pass twice counts
    /// the first time. One that they jump over is late by the length of the jump.
    System,
}

impl Zone {
    /// Seconds east of UTC at a Unix time.
    fn offset(self, at: i64) -> i64 {
        match self {
            Self::Utc => 0,
            Self::OffsetMinutes(minutes) => i64::from(minutes) * 60,
            Self::System => OffsetDateTime::from_unix_timestamp(at)
                .ok()
                .and_then(|at| UtcOffset::local_offset_at(at).ok())
                .map_or(0, |offset| offset.whole_seconds().into()),
        }
    }
}

pub(crate) struct Schedule {
    /// Seconds after local midnight. Never empty.
    times: Vec<i64>,
    zone: Zone,
    /// The Unix time of an eviction, and in the low bits for how many seconds before it that is known
    /// to be the next. It is one word, so that writers share no lock.
    known: AtomicU64,
}

impl Schedule {
    pub(crate) fn new(times: &[(u8, u8)], zone: Zone) -> Option<Self> {
        let seconds = |&(hour, minute): &(u8, u8)| i64::from(hour) * 3_600 + i64::from(minute) * 60;
        let times: Vec<_> = times.iter().map(seconds).collect();
        (!times.is_empty()).then(|| Self { times, zone, known: AtomicU64::new(0) })
    }

    /// The time from `moment` to the first eviction after it.
    pub(crate) fn until_next(&self, moment: SystemTime) -> Duration {
        let moment = moment.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        let (second, known) = (moment.as_secs(), self.known.load(Relaxed));
        let (mut next, span) = (known >> SPAN_BITS, known % (1 << SPAN_BITS));
        if !(next - span..next).contains(&second) {
            next = next_after(second as i64, &self.times, |at| self.zone.offset(at)) as u64;
            if next.leading_zeros() >= SPAN_BITS {
                self.known.store(next << SPAN_BITS | (next - second), Relaxed);
            }
        }
        Duration::from_secs(next) - moment
    }
}

fn next_after(now: i64, times: &[i64], offset: impl Fn(i64) -> i64) -> i64 {
    let today = (now + offset(now)).div_euclid(DAY);
    let local = (today - 1..=today + 2).flat_map(|day| times.iter().map(move |t| day * DAY + t));
    local.map(|local| resolve(local, &offset)).filter(|&at| at > now).min().unwrap_or(now + DAY)
}

/// The one Unix time that stands for a local time, even on a night when the clocks change.
fn resolve(local: i64, offset: impl Fn(i64) -> i64) -> i64 {
    let (old_rule, new_rule) = (local - offset(local - DAY), local - offset(local + DAY));
    [old_rule, new_rule].into_iter().find(|&at| at + offset(at) == local).unwrap_or(old_rule)
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: i64 = 3_600;

    /// Evictions at 02:30 local, in hours, when the offset changes at 01:00 UTC on the second day.
    fn three_nights(before: i64, after: i64) -> Vec<f64> {
        let offset = |at| if at < DAY + HOUR { before * HOUR } else { after * HOUR };
        let minutes = (0..2 * DAY).step_by(60);
        let mut all: Vec<_> = minutes.map(|now| next_after(now, &[9_000], offset)).collect();
        all.dedup();
        all.into_iter().map(|at| at as f64 / 3_600.0).collect()
    }

    #[test]
    fn a_time_that_the_clocks_jump_over_evicts_once() {
        assert_eq!(three_nights(1, 2), [1.5, 25.5, 48.5]);
    }

    #[test]
    fn a_time_that_the_clocks_pass_twice_evicts_once() {
        assert_eq!(three_nights(2, 1), [0.5, 24.5, 49.5]);
    }
}
