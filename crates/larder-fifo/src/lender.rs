//! Read-write locks whose readers, between writes, touch no memory that another thread uses.
//!
//! Each shard lives in an `Arc` behind an ordinary `RwLock`, its *home*. Taking that lock writes a
//! cache line that all readers share. So a shard that is read often between writes is *lent*: the
//! reader keeps a clone of the `Arc` in its own seat, and from then on locks only that seat. A
//! writer recalls the loans, after which `Arc::get_mut` proves that it is alone.
//!
//! A write therefore pays for the threads that have really been reading that shard, not for the
//! number of cores, and a shard that is written often is never lent at all.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;

use crate::place::SHARDS;
use crate::seat;
use crate::sync::{AtomicBool, AtomicU64, RwLock, RwLockReadGuard, TryLock, unpoisoned, yield_now};

/// Reads at home, with no write among them, after which a loan is likely to repay its recall.
const READS_BEFORE_A_LOAN: u32 = if cfg!(larder_shuttle) { 0 } else { 16 };

pub(crate) struct Lender<T> {
    homes: Box<[CachePadded<RwLock<Home<T>>>; SHARDS]>,
    /// Allocated by the first write, so that an empty cache is small and a read never allocates.
    seats: OnceLock<Box<[CachePadded<Seat<T>>]>>,
}

type Seat<T> = [TryLock<Option<Arc<Lent<T>>>>; SHARDS];

struct Home<T> {
    lent: Arc<Lent<T>>,
    /// Only a hint, so racing increments may be lost.
    reads: AtomicU32,
    /// Bit `n` is set if a seat that equals `n` modulo 64 may hold a loan.
    borrowers: AtomicU64,
}

struct Lent<T> {
    /// Keeps a busy reader from starving the writer by locking its seat again and again.
    recalled: AtomicBool,
    shard: T,
}

impl<T: Default> Lender<T> {
    pub(crate) fn new() -> Self {
        let home = |_| {
            let lent = Arc::new(Lent { recalled: AtomicBool::new(false), shard: T::default() });
            let home = Home { lent, reads: AtomicU32::new(0), borrowers: AtomicU64::new(0) };
            CachePadded::new(RwLock::new(home))
        };
        Self { homes: Box::new(std::array::from_fn(home)), seats: OnceLock::new() }
    }

    #[inline(always)]
    pub(crate) fn read<R>(&self, shard: usize, read: impl FnOnce(&T) -> R) -> R {
        if let Some(seat) = self.own_seat()
            && let Some(loan) = seat[shard].try_lock()
            && let Some(lent) = &*loan
            && !lent.recalled.load(Relaxed)
        {
            return read(&lent.shard);
        }
        read(&self.visit_home(shard).lent.shard)
    }

    #[inline(always)]
    fn own_seat(&self) -> Option<&Seat<T>> {
        self.seats.get()?.get(seat::current()).map(|seat| &**seat)
    }

    #[inline(never)]
    fn visit_home(&self, shard: usize) -> RwLockReadGuard<'_, Home<T>> {
        let home = unpoisoned(self.homes[shard].read());
        match home.reads.load(Relaxed) {
            READS_BEFORE_A_LOAN => self.lend(shard, &home),
            reads => home.reads.store(reads + 1, Relaxed),
        }
        home
    }

    /// The home's read lock is held, so no writer can miss this loan.
    #[cold]
    fn lend(&self, shard: usize, home: &Home<T>) {
        if let Some(seat) = self.own_seat()
            && let Some(mut loan) = seat[shard].try_lock()
        {
            home.borrowers.fetch_or(1 << (seat::current() % 64), Relaxed);
            *loan = Some(Arc::clone(&home.lent));
        }
    }

    #[inline(always)]
    pub(crate) fn write<R>(&self, shard: usize, write: impl FnOnce(&mut T) -> R) -> R {
        let seats = self.seats.get_or_init(|| {
            let seat = |_| CachePadded::new(std::array::from_fn(|_| TryLock::new(None)));
            (0..seat::count()).map(seat).collect()
        });
        let mut home = unpoisoned(self.homes[shard].write());
        let borrowers = std::mem::take(home.borrowers.get_mut());
        if borrowers != 0 {
            recall(&home.lent, seats, shard, borrowers);
        }
        *home.reads.get_mut() = 0;
        write(&mut Arc::get_mut(&mut home.lent).expect("every loan was recalled").shard)
    }
}

#[inline(never)]
fn recall<T>(lent: &Lent<T>, seats: &[CachePadded<Seat<T>>], shard: usize, mut borrowers: u64) {
    lent.recalled.store(true, Relaxed);
    while borrowers != 0 {
        for seat in seats.iter().skip(borrowers.trailing_zeros() as usize).step_by(64) {
            empty(&seat[shard]);
        }
        borrowers &= borrowers - 1;
    }
    lent.recalled.store(false, Relaxed);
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
