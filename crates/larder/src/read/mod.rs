//! The one read path. A read that [`Entries::hit`](crate::entries::Entries::hit) does not end
//! comes to [`Read::attempt`], which serves, refreshes, loads or joins.

mod get;
mod in_caller;
mod launch;
mod many;

use std::borrow::Borrow;
use std::hash::Hash;
use std::task::{Context, Poll, ready};

use futures_util::future::BoxFuture;
use larder_clock::Tick;
use larder_freshness::{Decision, State};
use tokio::task::coop;

pub(crate) use self::get::Get;
pub(crate) use self::in_caller::{read_blocking, read_scoped};
pub(crate) use self::launch::Origin;
use self::launch::{Launch, Purpose};
pub(crate) use self::many::read_many;
use crate::bounds::{Key, LoadError, Value};
use crate::entries::copies::LocalCopy;
use crate::entries::{NoHit, RemovalCause, Standing, is_hit};
use crate::error::{Delay, Error};
use crate::flights::{Flight, Kind, depend_on, depend_on_new, is_own_cycle};
use crate::loads::{Role, Started, Wait, Waited};
use crate::observe::Count;
use crate::parts::Parts;
use crate::reading::{Answer, Reading, Source};
use crate::runtime::timeout;
use crate::sampler::Verdict;
use crate::table::{Begun, Checked, Expect, Lookup};

/// The state of one read.
struct Read<'c, K, V, E> {
    parts: &'c Parts<K, V, E>,
    stage: Stage,
    checked: Checked,
    waiting: Option<Waiting<'c, K, V, E>>,
}

/// How far a read has come. It only moves on, which bounds the number of attempts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// It has found an entry that needs judging, and may sample it.
    Found,
    /// It has found none, or has been sampled.
    Uncounted,
    /// It has waited for a flight, and so is in the statistics.
    Counted,
    /// It has seen a flight end, so any other began after the read did.
    Repeated,
}

enum Waiting<'c, K, V, E> {
    Flight(Wait<K, V, E>),
    Sampler(BoxFuture<'c, Result<(), Error<E>>>),
    Store(BoxFuture<'c, Checked>),
}

impl<'c, K: Key, V: Value, E: LoadError> Read<'c, K, V, E> {
    #[inline]
    fn new(parts: &'c Parts<K, V, E>, no_hit: NoHit) -> Self {
        let stage = if no_hit == NoHit::Absent { Stage::Uncounted } else { Stage::Found };
        Self { parts, stage, checked: Checked::NotAsked, waiting: None }
    }

    /// Answers the read, or leaves it to wait and attempt again.
    fn attempt<Q>(&mut self, key: &Q, launch: &mut dyn Launch<K, V, E>) -> Option<Answer<V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        if self.stage == Stage::Found
            && let Some((value, standing, is_sampled)) = self.hit_without_the_gate(key)
        {
            if standing.copy.is_some() {
                // In an outage there may be no other call to find the store back.
                self.parts.keep_running();
            }
            return match is_sampled {
                true => self.sample(key.to_owned(), value, standing),
                false => self.serve(standing.reading(value, Source::Local)),
            };
        }
        let Parts { table, loads, .. } = self.parts;
        match table.look_up(key, self.checked, || launch.new_flight(loads)) {
            Lookup::Serve(reading) => self.serve(reading),
            Lookup::Refresh(reading, begun) if launch.kind() == Kind::InCaller => {
                self.count(Self::hit_of(reading.state));
                begun.flight().state().is_awaited.set();
                self.load(begun, Expect::StandIn, launch)
            }
            Lookup::Refresh(reading, begun) => {
                launch.launch(self.parts, begun, Purpose::Background);
                self.serve(reading)
            }
            Lookup::Load(begun, expect) => self.load(begun, expect, launch),
            Lookup::Join(flight, expect) => self.join(key, flight, expect),
            Lookup::Overdue(flight) => {
                loads.time_out(&flight);
                None
            }
            Lookup::Check(copy) => self.check(key.to_owned(), copy),
            Lookup::Cycle(expect) => self.refuse_cycle(key, expect),
            Lookup::Failed(error) => {
                self.count(Count::Misses);
                Some(Err(error))
            }
        }
    }

    #[inline]
    fn poll<Q>(
        &mut self,
        key: &Q,
        launch: &mut dyn Launch<K, V, E>,
        cx: &mut Context<'_>,
    ) -> Poll<Answer<V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        loop {
            if let Some(answer) = ready!(self.poll_waiting(cx)) {
                return Poll::Ready(answer);
            }
            if self.awaits_a_refresh(key) {
                ready!(coop::poll_proceed(cx)).made_progress();
            }
            if let Some(answer) = self.attempt(key, launch) {
                return Poll::Ready(answer);
            }
        }
    }

    /// `None` once it is time for an attempt.
    #[inline]
    fn poll_waiting(&mut self, cx: &mut Context<'_>) -> Poll<Option<Answer<V, E>>> {
        let mut answer = None;
        match &mut self.waiting {
            None => {}
            Some(Waiting::Flight(wait)) => match ready!(wait.poll(&self.parts.loads, cx)) {
                Waited::Answer(it) => answer = Some(it),
                Waited::DoubtfulCopy => {}
                Waited::TooLate | Waited::Orphaned => {
                    (self.stage, self.checked) = (Stage::Repeated, Checked::NotAsked);
                }
            },
            // It looks again even after `Keep`, since the value may be gone by now.
            Some(Waiting::Sampler(sample)) => {
                answer = ready!(sample.as_mut().poll(cx)).err().map(Err)
            }
            Some(Waiting::Store(check)) => self.checked = ready!(check.as_mut().poll(cx)),
        }
        self.waiting = None;
        Poll::Ready(answer)
    }

    /// Such reads spend their task's budget, so that a loop of them lets the refresh run.
    #[inline]
    fn awaits_a_refresh<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        let is_due = |_: &_, it: Standing| it.decide(false) == Decision::ServeAndRefresh;
        self.stage == Stage::Found && self.parts.entries.inspect(key, is_due) == Some(true)
    }

    /// The hits that need no flight, and whether the sampler is to see this one.
    fn hit_without_the_gate<Q: Hash + Eq + ?Sized>(&self, key: &Q) -> Option<(V, Standing, bool)>
    where
        K: Borrow<Q>,
    {
        let mut is_sampled = false;
        let (value, standing) = self.parts.entries.read_if(key, |standing| {
            let decision = standing.decide(false);
            let is_hit = self.checked.trusts(standing) && is_hit(decision);
            is_sampled = is_hit && self.parts.sampler.as_ref().is_some_and(|it| it.picks_hit());
            is_sampled || (is_hit && decision != Decision::ServeAndRefresh)
        })?;
        Some((value, standing, is_sampled))
    }

    #[inline]
    fn serve(&mut self, reading: Reading<V>) -> Option<Answer<V, E>> {
        self.count(Self::hit_of(reading.state));
        Some(Ok(reading))
    }

    #[inline]
    fn load(
        &mut self,
        begun: Begun<'_, K, V, E>,
        expect: Expect,
        launch: &mut dyn Launch<K, V, E>,
    ) -> Option<Answer<V, E>> {
        self.count(Self::wait_of(expect));
        let (flight, loads) = (begun.flight().clone(), &self.parts.loads);
        let role = if launch.kind() == Kind::InCaller { Role::Runs } else { Role::Began };
        self.tell_if_late(&flight);
        let dependency = depend_on_new(&flight);
        let started = launch.launch(self.parts, begun, Purpose::Foreground);
        self.wait(Waiting::Flight(Wait::new(loads, flight, (role, expect), dependency, started)))
    }

    #[inline(never)]
    fn join<Q>(&mut self, key: &Q, flight: Flight<K, V, E>, expect: Expect) -> Option<Answer<V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let Parts { entries, table, loads, counters, .. } = self.parts;
        let dependency = match depend_on(&flight) {
            Ok(dependency) => dependency,
            Err(_) if is_own_cycle(&flight) => return self.refuse_cycle(key, expect),
            // Only a batch closes the ring, so the next attempt loads the key apart from that.
            Err(_) => {
                table.set_aside(&flight);
                return None;
            }
        };
        if self.stage < Stage::Counted && !matches!(expect, Expect::StaleAfter(_)) {
            counters.count(Count::SharedWaits);
        }
        let joined =
            if flight.state().store.predates_lease() { Tick::NEVER } else { entries.now() };
        let role = match self.stage {
            Stage::Repeated => Role::JoinedInTime,
            Stage::Counted => Role::Rejoined(joined),
            _ => Role::Joined(joined),
        };
        self.count(Self::wait_of(expect));
        self.tell_if_late(&flight);
        let wait = Wait::new(loads, flight, (role, expect), dependency, Some(Started::now()));
        self.wait(Waiting::Flight(wait))
    }

    #[inline]
    fn tell_if_late(&self, flight: &Flight<K, V, E>) {
        if self.stage == Stage::Repeated {
            flight.state().store.set_late_reader();
        }
    }

    /// A refresh that reads its own key gets the stale value that it would have waited to replace.
    #[cold]
    fn refuse_cycle<Q>(&mut self, key: &Q, expect: Expect) -> Option<Answer<V, E>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.count(Self::wait_of(expect));
        let stale = self.parts.entries.read_if(key, |_| matches!(expect, Expect::StaleAfter(_)));
        Some(stale.map(|(value, it)| it.reading(value, Source::Local)).ok_or(Error::Cycle {}))
    }

    #[cold]
    fn check(&mut self, key: K, copy: LocalCopy) -> Option<Answer<V, E>> {
        let fleet = self.parts.fleet.as_ref().expect("only a fleet makes copies");
        self.wait(Waiting::Store(Box::pin(async move {
            if fleet.check(&key, copy).await { Checked::Good } else { Checked::NotGood }
        })))
    }

    #[cold]
    fn sample(&mut self, key: K, value: V, standing: Standing) -> Option<Answer<V, E>> {
        let Parts { entries, loads, fleet, sampler, .. } = self.parts;
        let (sampler, after) = (sampler.as_ref()?, loads.load_timeout());
        self.stage = Stage::Uncounted;
        self.wait(Waiting::Sampler(Box::pin(async move {
            let verdict = timeout(after, sampler.ask(key.clone(), value)).await;
            if verdict.ok_or(Error::Timeout { after, delay: Delay::Loader })?? == Verdict::Keep {
                return Ok(());
            }
            let expire_here = || {
                if let Some(entry) = entries.take_if(&key, |it| it.serial() == standing.serial) {
                    entries.dispose(entry, RemovalCause::Expired);
                }
            };
            match fleet.as_ref().zip(standing.copy) {
                Some((fleet, copy)) => fleet.expire(&key, copy, expire_here).await,
                None => expire_here(),
            }
            Ok(())
        })))
    }

    #[inline]
    fn wait(&mut self, waiting: Waiting<'c, K, V, E>) -> Option<Answer<V, E>> {
        self.waiting = Some(waiting);
        None
    }

    /// Each read counts once, as what it first was, and so moves on to [`Stage::Counted`].
    #[inline]
    fn count(&mut self, count: Count) {
        if self.stage < Stage::Counted {
            self.stage = Stage::Counted;
            self.parts.counters.count(count);
        }
    }

    fn hit_of(state: State) -> Count {
        if state == State::Fresh { Count::Hits } else { Count::StaleHits }
    }

    fn wait_of(expect: Expect) -> Count {
        if matches!(expect, Expect::StaleAfter(_)) { Count::StaleHits } else { Count::Misses }
    }
}
