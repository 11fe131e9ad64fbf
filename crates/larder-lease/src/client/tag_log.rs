use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// How many tag invalidations a load can overlap and still store a tagged record.
const KEPT: usize = 32_768;

/// A longer copy of the generation's log, pieced together from every look at it.
#[derive(Debug, Default)]
pub struct TagLog(Mutex<Copy>);

#[derive(Debug, Default)]
struct Copy {
    generation: u64,
    /// How many marks came before the first.
    start: u64,
    marks: VecDeque<[u8; 4]>,
}

impl TagLog {
    /// Whether a generation has been read, so that reading it again keeps this copy whole.
    pub fn is_in_use(&self) -> bool {
        self.copy().generation != 0
    }

    /// Takes in a generation's `marks`, before which `start` were trimmed.
    pub(crate) fn extend(&self, generation: u64, start: u64, marks: &[[u8; 4]]) {
        let mut copy = self.copy();
        let end = copy.start + copy.marks.len() as u64;
        if copy.generation == generation && start + marks.len() as u64 <= end {
            return;
        }
        if copy.generation != generation || !(copy.start..=end).contains(&start) {
            *copy = Copy { generation, start, marks: VecDeque::new() };
        }
        // Where they overlap the server is right: it may have lost marks in a failover.
        let before = (start - copy.start) as usize;
        copy.marks.truncate(before);
        let excess = (before + marks.len()).saturating_sub(KEPT).min(before);
        copy.marks.drain(..excess);
        copy.start += excess as u64;
        copy.marks.extend(marks);
    }

    /// Whether any of `marks` is among those numbered `from..to`, if the copy has all of these.
    pub(crate) fn has_any(
        &self,
        generation: u64,
        (from, to): (u64, u64),
        marks: &[[u8; 4]],
    ) -> Option<bool> {
        let copy = self.copy();
        let index = |count: u64| usize::try_from(count.checked_sub(copy.start)?).ok();
        let (from, to) = (index(from)?, index(to)?);
        (copy.generation == generation && from <= to && to <= copy.marks.len())
            .then(|| copy.marks.range(from..to).any(|mark| marks.contains(mark)))
    }

    fn copy(&self) -> MutexGuard<'_, Copy> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn see(log: &TagLog, from: u32, to: u32) {
        log.extend(1, from.into(), &(from..to).map(u32::to_be_bytes).collect::<Vec<_>>());
    }

    fn has(log: &TagLog, range: (u64, u64), mark: u32) -> Option<bool> {
        log.has_any(1, range, &[mark.to_be_bytes()])
    }

    #[test]
    fn looks_that_overlap_are_joined_and_a_gap_starts_anew() {
        let log = TagLog::default();
        for (from, to) in [(0, 300), (200, 500), (100, 400), (500, 700)] {
            see(&log, from, to);
        }
        assert_eq!([has(&log, (5, 700), 5), has(&log, (6, 700), 5)], [Some(true), Some(false)]);
        assert_eq!([has(&log, (5, 701), 5), log.has_any(2, (5, 6), &[])], [None, None]);
        see(&log, 701, 900);
        assert_eq!([has(&log, (700, 900), 5), has(&log, (701, 900), 5)], [None, Some(false)]);
    }

    #[test]
    fn only_the_latest_marks_are_kept() {
        let log = TagLog::default();
        (0..200).for_each(|n| see(&log, n * 200, n * 200 + 300));
        let (end, first) = (40_100, 40_100 - KEPT as u64);
        assert_eq!(has(&log, (first, end), first as u32), Some(true));
        assert_eq!(has(&log, (first - 1, end), 0), None);
    }
}
