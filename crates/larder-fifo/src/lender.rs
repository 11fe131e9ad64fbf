//! Read-write locks whose readers, between writes, touch no memory that another thread uses.
//!
//! Each shard lives behind an ordinary `RwLock`, its *home*. Taking that lock writes a cache line
//! that all readers share. So a shard that is read often between writes is *lent*: it moves into an
//! `Arc`, each reader keeps a clone of that in its own seat, and from then on locks only that seat.
//! A writer recalls the loans, after which `Arc::get_mut` proves that it is alone, and moves the
//! shard back, next to its lock.
//!
//! A write therefore pays for the threads that have really been reading that shard, not for the
//! number of cores, and a shard that is written often is never lent at all.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use crate::place::SHARDS;
use crate::seat;
use crate::sync::{
    AtomicBool, AtomicU64, RwLock, RwLockReadGuard, RwLockWriteGuard, TryLock, if_free, unpoisoned,
    yield_now,
};

/// Reads at home, with no write among them, after which a loan is likely to repay its recall.
const READS_BEFORE_A_LOAN: u32 = if cfg!(larder_shuttle) { 0 } else { 128 };

pub(crate) struct Lender<T> {
    homes: Box<[CachePadded<RwLock<Home<T>>>; SHARDS]>,
    /// Allocated by the first write, so that an empty cache is small and a read never allocates.
    seats: OnceLock<Box<[CachePadded<Seat<T>>]>>,
}

#[repr(C)] // No loan lies across two cache lines.
struct Seat<T> {
    loans: [TryLock<Option<Arc<Lent<T>>>>; SHARDS],
    /// A bit for each shard that it has. Only a hint, which spares readers of the others a lock.
    borrowed: AtomicU32,
}

#[repr(C)] // What every visit reads comes first, on the lock's cache line.
struct Home<T> {
    /// Only a hint, so racing increments may be lost.
    reads: AtomicU32,
    /// Whether the shard is in `lent`. The other place holds an empty one.
    is_lent: bool,
    shard: T,
    lent: Arc<Lent<T>>,
    /// Bit `n` is set if a seat that equals `n` modulo 64 may hold a loan.
    borrowers: AtomicU64,
}

impl<T> Home<T> {
    #[inline]
    fn shard(&self) -> &T {
        if self.is_lent { &self.lent.shard } else { &self.shard }
    }

    /// Moves the shard to its other place. There must be no loan.
    fn set_lent(&mut self, is_lent: bool) {
        if mem::replace(&mut self.is_lent, is_lent) != is_lent {
            let lent = Arc::get_mut(&mut self.lent).expect("every loan was recalled");
            mem::swap(&mut self.shard, &mut lent.shard);
        }
    }
}

/// A shard that is locked for writing.
pub(crate) struct Locked<'a, T>(RwLockWriteGuard<'a, Home<T>>);

impl<T> Deref for Locked<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.shard
    }
}

impl<T> DerefMut for Locked<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0.shard
    }
}

#[repr(C)]
struct Lent<T> {
    /// Keeps a busy reader from starving the writer by locking its seat again and again.
    recalled: AtomicBool,
    shard: T,
}

impl<T: Default> Lender<T> {
    pub(crate) fn new() -> Self {
        let home = |_| {
            let lent = Arc::new(Lent { recalled: AtomicBool::new(false), shard: T::default() });
            let (reads, borrowers) = (AtomicU32::new(0), AtomicU64::new(0));
            let home = Home { reads, is_lent: false, shard: T::default(), lent, borrowers };
            CachePadded::new(RwLock::new(home))
        };
        Self { homes: Box::new(std::array::from_fn(home)), seats: OnceLock::new() }
    }

    #[inline(always)]
    pub(crate) fn read<R>(&self, shard: usize, read: impl FnOnce(&T) -> R) -> R {
        if let Some(seat) = self.own_seat()
            && seat.borrowed.load(Relaxed) >> shard & 1 != 0
            && let Some(loan) = seat.loans[shard].try_lock()
            && let Some(lent) = &*loan
            && !lent.recalled.load(Relaxed)
        {
            return read(&lent.shard);
        }
        read(self.visit_home(shard).shard())
    }

    #[inline]
    fn own_seat(&self) -> Option<&Seat<T>> {
        self.seats.get()?.get(seat::current()).map(|seat| &**seat)
    }

    #[inline(never)]
    fn visit_home(&self, shard: usize) -> RwLockReadGuard<'_, Home<T>> {
        let home = unpoisoned(self.homes[shard].read());
        let reads = home.reads.load(Relaxed);
        if reads == READS_BEFORE_A_LOAN {
            return self.lend(shard, home);
        }
        home.reads.store(reads + 1, Relaxed);
        home
    }

    #[cold]
    fn lend<'a>(
        &'a self,
        shard: usize,
        mut home: RwLockReadGuard<'a, Home<T>>,
    ) -> RwLockReadGuard<'a, Home<T>> {
        let Some(seat) = self.own_seat() else { return home };
        if !home.is_lent {
            drop(home);
            if let Some(mut home) = if_free(self.homes[shard].try_write()) {
                home.set_lent(true);
            }
            home = unpoisoned(self.homes[shard].read());
        }
        // The home's read lock is held, so no writer can miss this loan.
        if home.is_lent
            && let Some(mut loan) = seat.loans[shard].try_lock()
        {
            home.borrowers.fetch_or(1 << (seat::current() % 64), Relaxed);
            *loan = Some(Arc::clone(&home.lent));
            seat.borrowed.fetch_or(1 << shard, Relaxed);
        }
        home
    }

    #[inline(always)]
    pub(crate) fn lock(&self, shard: usize) -> Locked<'_, T> {
        self.bring_home(shard, unpoisoned(self.homes[shard].write()))
    }

    pub(crate) fn try_lock(&self, shard: usize) -> Option<Locked<'_, T>> {
        Some(self.bring_home(shard, if_free(self.homes[shard].try_write())?))
    }

    #[inline(always)]
    fn bring_home<'a>(
        &self,
        shard: usize,
        mut home: RwLockWriteGuard<'a, Home<T>>,
    ) -> Locked<'a, T> {
        let seats = self.seats.get_or_init(|| {
            let loans = || std::array::from_fn(|_| TryLock::new(None));
            let seat = |_| CachePadded::new(Seat { loans: loans(), borrowed: AtomicU32::new(0) });
            (0..seat::count()).map(seat).collect()
        });
        if home.is_lent {
            recall(&mut home, seats, shard);
        }
        *home.reads.get_mut() = 0;
        Locked(home)
    }
}

#[inline(never)]
fn recall<T>(home: &mut Home<T>, seats: &[CachePadded<Seat<T>>], shard: usize) {
    let mut borrowers = mem::take(home.borrowers.get_mut());
    home.lent.recalled.store(true, Relaxed);
    while borrowers != 0 {
        for seat in seats.iter().skip(borrowers.trailing_zeros() as usize).step_by(64) {
            seat.borrowed.fetch_and(!(1 << shard), Relaxed);
            empty(&seat.loans[shard]);
        }
        borrowers &= borrowers - 1;
    }
    home.lent.recalled.store(false, Relaxed);
    home.set_lent(false);
}

/// Waits out the one read that may be under way in a seat.
fn empty<T>(loan: &TryLock<Option<T>>) {
    const SPINS: u32 = if cfg!(larder_shuttle) { 0 } else { 64 };
    let mut spins = 0..SPINS;
    loop {
        match loan.try_lock() {
            Some(mut loan) => return *loan = None,
            None if spins.next().is_some() => std::hint::spin_loop(),
            None => yield_now(),
        }
    }
}
