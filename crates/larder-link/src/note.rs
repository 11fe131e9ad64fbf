//! What a load that left nothing to share tells the processes that wait for its key.

use std::time::Duration;

use larder_store::Entry;

/// Only so many are listed. One that has waited longer takes the place of the last.
const LONGEST_LINE: usize = 8;

/// No key is encoded with this in front.
const PREFIX: &[u8] = b"?note:";

/// The name of the note for `key`.
pub(crate) fn note_of(key: &[u8]) -> Vec<u8> {
    [PREFIX, key].concat()
}

pub(crate) fn is_note(name: &[u8]) -> bool {
    name.starts_with(PREFIX)
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Note {
    pub(crate) load: Option<Load>,
    /// Those who wait for a turn after a failure, the eldest first.
    line: Vec<Place>,
}

/// A load that left nothing to share.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Load {
    /// That of its wait.
    pub(crate) ticket: u64,
    pub(crate) took: Duration,
    pub(crate) has_failed: bool,
}

impl Load {
    /// A line moves by a place with each poll, which would hold up loads that fail sooner.
    pub(crate) fn calls_for_a_line(&self, poll_every: Duration) -> bool {
        self.has_failed && self.took >= poll_every
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Place {
    pub(crate) ticket: u64,
    pub(crate) waited: Duration,
}

impl Note {
    /// As it stands at the entry's age. One that cannot be read says nothing.
    pub(crate) fn decode(entry: &Entry) -> Self {
        let numbers = entry.data.as_chunks().0.iter().map(|bytes| u64::from_be_bytes(*bytes));
        let numbers: Vec<_> = numbers.collect();
        let [ticket, took, has_failed, ref line @ ..] = numbers[..] else { return Self::default() };
        let load = Load { ticket, took: Duration::from_micros(took), has_failed: has_failed != 0 };
        let line = line.as_chunks().0.iter().map(|&[ticket, waited]| Place {
            ticket,
            waited: Duration::from_micros(waited).saturating_add(entry.age),
        });
        Self { load: (ticket != 0).then_some(load), line: line.take(LONGEST_LINE).collect() }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let micros = |time: Duration| u64::try_from(time.as_micros()).unwrap_or(u64::MAX);
        let load =
            self.load.map_or([0; 3], |it| [it.ticket, micros(it.took), it.has_failed.into()]);
        let line = self.line.iter().flat_map(|place| [place.ticket, micros(place.waited)]);
        load.into_iter().chain(line).flat_map(u64::to_be_bytes).collect()
    }

    /// The longest that the next load is likely to take, or `None` if the note says nothing.
    pub(crate) fn next_load(&self) -> Option<Duration> {
        self.load.map(|load| load.took).max(self.line.first().map(|place| place.waited))
    }

    /// How many are listed before `place`, or would be.
    pub(crate) fn ahead_of(&self, place: Place) -> usize {
        let elders = || self.line.iter().take_while(|it| it.waited >= place.waited).count();
        self.position(place.ticket).unwrap_or_else(elders)
    }

    /// Whether `place` is not listed, and should be.
    pub(crate) fn lacks(&self, place: Place) -> bool {
        self.position(place.ticket).is_none() && self.ahead_of(place) < LONGEST_LINE
    }

    pub(crate) fn add(&mut self, place: Place) {
        if self.lacks(place) {
            self.line.insert(self.ahead_of(place), place);
            self.line.truncate(LONGEST_LINE);
        }
    }

    /// Takes out `place`. If it has had its turn, so have those before it, or they have left.
    pub(crate) fn remove(&mut self, place: Place, had_its_turn: bool) {
        if had_its_turn {
            self.line.drain(..self.ahead_of(place));
        }
        self.line.retain(|it| it.ticket != place.ticket);
    }

    fn position(&self, ticket: u64) -> Option<usize> {
        self.line.iter().position(|place| place.ticket == ticket)
    }
}

#[cfg(test)]
mod tests {
    use larder_store::Version;

    use super::*;

    fn place(seconds: u64) -> Place {
        Place { ticket: seconds, waited: Duration::from_secs(seconds) }
    }

    #[test]
    fn the_line_has_the_eldest_in_order_and_ages_with_its_entry() {
        let took = Duration::from_millis(5);
        let mut note =
            Note { load: Some(Load { ticket: 1, took, has_failed: true }), line: vec![] };
        [3, 20, 1, 7, 9, 2, 15, 7, 4, 30, 11].into_iter().for_each(|it| note.add(place(it)));
        assert_eq!(note.line, [30, 20, 15, 11, 9, 7, 4, 3].map(place));
        assert!(note.lacks(place(5)) && !note.lacks(place(2)));
        note.remove(place(15), true);
        note.remove(place(3), false);
        assert_eq!(note.line, [11, 9, 7, 4].map(place));

        let read = |age| Note::decode(&Entry::new(note.encode(), vec![], age, Version(1)));
        assert_eq!(read(Duration::ZERO), note);
        assert_eq!(read(Duration::from_secs(10)).ahead_of(place(18)), 2);
    }

    #[test]
    fn a_cut_note_says_no_more_than_it_has() {
        for len in 0..24 {
            let entry = Entry::new(vec![1; len], vec![], Duration::ZERO, Version(1));
            assert_eq!(Note::decode(&entry), Note::default());
        }
    }
}
