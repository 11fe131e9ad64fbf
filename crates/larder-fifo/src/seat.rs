//! Gives each live thread a small number, so that it has memory of its own in every cache.

use std::cell::Cell;
use std::num::NonZero;
use std::sync::{LazyLock, Mutex};

use crate::sync::{thread_local, unpoisoned};

const MOST_SEATS: usize = 256;
const UNSEATED: usize = usize::MAX;

/// How many live threads sit in each seat.
static OCCUPANTS: Mutex<[u32; MOST_SEATS]> = Mutex::new([0; MOST_SEATS]);

thread_local! {
    static SEAT: Cell<usize> = const { Cell::new(UNSEATED) };
    static OCCUPANT: Occupant = Occupant::sit();
}

/// The number of seats. Threads beyond it share one, which is slower but as correct.
pub(crate) fn count() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| {
        let cores = std::thread::available_parallelism().map_or(1, NonZero::get);
        (cores * 2).clamp(8, MOST_SEATS)
    });
    if cfg!(larder_shuttle) { 2 } else { *COUNT }
}

#[inline]
pub(crate) fn current() -> usize {
    match SEAT.with(Cell::get) {
        UNSEATED => first_use(),
        seat => seat,
    }
}

#[cold]
fn first_use() -> usize {
    // A thread that is already running its destructors borrows the first seat.
    let seat = OCCUPANT.try_with(|occupant| occupant.0).unwrap_or(0);
    SEAT.with(|cell| cell.set(seat));
    seat
}

struct Occupant(usize);

impl Occupant {
    fn sit() -> Self {
        let mut occupants = unpoisoned(OCCUPANTS.lock());
        let seat = (0..count()).min_by_key(|&seat| occupants[seat]).unwrap_or(0);
        occupants[seat] += 1;
        Self(seat)
    }
}

impl Drop for Occupant {
    fn drop(&mut self) {
        unpoisoned(OCCUPANTS.lock())[self.0] -= 1;
    }
}
