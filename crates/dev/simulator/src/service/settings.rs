//! The settings of a service's caches. `None` leaves the default.

use std::time::Duration;

use larder::{Builder, Cache, Eviction, Shared, Verdict};
use larder_checker::Key;

use super::Service;
use crate::dice::Dice;
use crate::fleet::{OriginFailed, Value};
use crate::store::{Client, Layout};

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) ttl: Option<Duration>,
    /// Who gives a value that TTL, if the builder does not.
    pub(crate) ttl_by: Option<TtlBy>,
    pub(crate) ttl_jitter: Option<f64>,
    pub(crate) refresh_ahead: Option<f64>,
    pub(crate) stale_for: Option<Duration>,
    pub(crate) wait_before_stale: Option<Duration>,
    pub(crate) stale_if_error: Option<Duration>,
    pub(crate) first_backoff: Option<Duration>,
    pub(crate) error_ttl: Option<Duration>,
    pub(crate) expire_after_idle: Option<Duration>,
    pub(crate) capacity: Option<(usize, Eviction)>,
    pub(crate) max_weight: Option<u64>,
    pub(crate) sample_every: Option<u64>,
    /// `on_removal` reads the key that is this much higher.
    pub(crate) on_removal_reads: Option<u32>,
    pub(crate) load_timeout: Duration,
    pub(crate) max_concurrent_loads: Option<usize>,
    /// With it, the loader takes batches.
    pub(crate) max_batch_size: Option<usize>,
    pub(crate) batch_window: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum TtlBy {
    /// `Load::set_ttl` and `InsertOptions::ttl`.
    Writer,
    /// `ttl_from`.
    Value,
}

#[derive(Clone, Debug)]
pub(crate) struct Sharing {
    pub(crate) layout: Layout,
    pub(crate) store_timeout: Duration,
    pub(crate) lease_ttl: Duration,
    pub(crate) poll_every: Duration,
    pub(crate) wait_for_lease: Option<Duration>,
    pub(crate) local_ttl: Option<Duration>,
    pub(crate) trust_in_outage: Option<Duration>,
}

impl Settings {
    pub(super) fn draw(dice: &mut Dice, service: &Service) -> Self {
        let is_overloaded = service.overload.is_some();
        let ttl = dice.maybe(0.6, |dice| {
            if dice.chance(0.05) { Duration::ZERO } else { dice.millis(300..=20_000) }
        });
        let ageing = if ttl.is_none() {
            0.0
        } else if is_overloaded {
            0.3
        } else {
            1.0
        };
        // Each entry that is evicted has to be fetched again.
        let evicting = if service.data.bytes < 1_000 { 1.0 } else { 0.0 };
        let policies = [Eviction::Adaptive, Eviction::S3Fifo, Eviction::Fifo, Eviction::Lru];
        let is_impatient = is_overloaded || service.origin.hangs > 0.0;
        let short_timeout =
            (service.length / dice.pick(&[6, 10])).max(service.origin.load_time * 2);
        let max_batch_size = dice.maybe(0.3, |dice| dice.pick(&[2, 10, 100]));
        Self {
            ttl,
            ttl_by: dice.maybe(0.3 * ageing, |dice| dice.pick(&[TtlBy::Writer, TtlBy::Value])),
            ttl_jitter: dice.maybe(0.15 * ageing, |dice| dice.pick(&[0.1, 0.5])),
            refresh_ahead: dice.maybe(0.15 * ageing, |dice| dice.pick(&[0.2, 0.5])),
            stale_for: dice.maybe(0.4 * ageing, |dice| dice.millis(200..=30_000)),
            wait_before_stale: dice.maybe(0.1 * ageing, |dice| dice.millis(5..=500)),
            stale_if_error: dice.maybe(0.2 * ageing, |dice| dice.millis(500..=60_000)),
            first_backoff: dice.maybe(0.1, |dice| dice.millis(50..=3_000)),
            error_ttl: dice.maybe(
                if service.origin.fails + service.origin.hangs > 0.0 { 0.4 } else { 0.1 },
                |dice| dice.millis(100..=10_000),
            ),
            expire_after_idle: dice.maybe(0.07 * evicting, |dice| dice.millis(300..=5_000)),
            capacity: dice
                .maybe(0.15 * evicting, |dice| (dice.scale(1..=500), dice.pick(&policies))),
            max_weight: dice.maybe(0.04 * evicting, |dice| dice.scale(4..=1_000) as u64),
            sample_every: dice.maybe(0.04, |dice| dice.scale(1..=50) as u64),
            on_removal_reads: dice.maybe(0.1, |dice| dice.pick(&[0, 1, 1])),
            load_timeout: if is_impatient {
                Duration::from_millis(short_timeout.as_millis() as u64)
            } else {
                Duration::from_secs(60)
            },
            max_concurrent_loads: match is_overloaded {
                true => Some(dice.scale(1..=8)),
                false => dice.maybe(0.1, |dice| dice.scale(50..=2_000)),
            },
            max_batch_size,
            batch_window: max_batch_size.and_then(|_| dice.maybe(0.6, |dice| dice.millis(1..=50))),
        }
    }

    pub(crate) fn ttl_by(&self, giver: TtlBy) -> Option<Duration> {
        self.ttl.filter(|_| self.ttl_by == Some(giver))
    }

    /// The age before which no setting asks for a load.
    pub(crate) fn fresh_for(&self) -> Duration {
        let share =
            (1.0 - self.ttl_jitter.unwrap_or(0.0)) * (1.0 - self.refresh_ahead.unwrap_or(0.0));
        self.ttl.map_or(Duration::MAX, |ttl| ttl.mul_f64(share))
    }

    pub(crate) fn life(&self) -> Duration {
        self.ttl.map_or(Duration::MAX, |ttl| {
            ttl + self.stale_for.max(self.stale_if_error).unwrap_or_default()
        })
    }

    pub(crate) fn builder(&self) -> Builder<Key, Value, OriginFailed> {
        Cache::<Key, _, _>::pull_through()
            .load_timeout(self.load_timeout)
            .with(self.ttl.filter(|_| self.ttl_by.is_none()), Builder::ttl)
            .with(self.ttl_by(TtlBy::Value), |it, ttl| it.ttl_from(move |_, _| ttl))
            .with(self.ttl_jitter, Builder::ttl_jitter)
            .with(self.refresh_ahead, Builder::refresh_ahead)
            .with(self.stale_for, Builder::stale_for)
            .with(self.wait_before_stale, Builder::wait_before_stale)
            .with(self.stale_if_error, Builder::stale_if_error)
            .with(self.first_backoff, |it, first| it.backoff(first, first * 8))
            .with(self.error_ttl, Builder::error_ttl)
            .with(self.expire_after_idle, Builder::expire_after_idle)
            .with(self.capacity, |it, (capacity, policy)| it.capacity(capacity).eviction(policy))
            .with(self.max_weight, |it, most| {
                it.max_weight(most, |key, _| u64::from(1 + key.0 % 4))
            })
            .with(self.sample_every, |it, n| it.sample_every(n, |_, _| async { Ok(Verdict::Keep) }))
            .with(self.max_concurrent_loads, Builder::max_concurrent_loads)
            .with(self.max_batch_size, Builder::max_batch_size)
            .with(self.batch_window, Builder::batch_window)
    }
}

impl Sharing {
    /// With the default settings.
    pub(crate) fn new(layout: Layout) -> Self {
        Self {
            layout,
            store_timeout: Duration::from_millis(500),
            lease_ttl: Duration::from_secs(6),
            poll_every: Duration::from_millis(50),
            wait_for_lease: None,
            local_ttl: None,
            trust_in_outage: None,
        }
    }

    pub(super) fn draw(dice: &mut Dice) -> Self {
        let usual = Self::new(Layout {
            has_broadcasts: dice.chance(0.55),
            servers: dice.maybe(0.4, |dice| dice.scale(2..=5)).unwrap_or(1),
            round_trip: dice.millis(1..=20),
            megabits: dice.pick(&[10, 100, 1_000, 10_000]),
        });
        let trusts = [Duration::from_secs(2), Duration::from_secs(600), Duration::MAX];
        Self {
            store_timeout: dice
                .maybe(0.2, |dice| dice.millis(200..=1_000))
                .unwrap_or(usual.store_timeout),
            lease_ttl: dice
                .maybe(0.2, |dice| dice.millis(2_000..=6_000))
                .unwrap_or(usual.lease_ttl),
            poll_every: dice.maybe(0.2, |dice| dice.millis(10..=300)).unwrap_or(usual.poll_every),
            wait_for_lease: dice.maybe(0.1, |dice| dice.millis(10_000..=30_000)),
            local_ttl: dice
                .maybe(0.25, |dice| Duration::from_millis(dice.pick(&[0, 0, 200, 2_000, 5_000]))),
            trust_in_outage: dice.maybe(0.5, |dice| dice.pick(&trusts)),
            ..usual
        }
    }

    pub(crate) fn shared(&self, name: &str, client: Client) -> Shared {
        Shared::new(name, client)
            .store_timeout(self.store_timeout)
            .lease_ttl(self.lease_ttl)
            .poll_every(self.poll_every)
            .with(self.wait_for_lease, Shared::wait_for_lease)
            .with(self.local_ttl, Shared::local_ttl)
            .with(self.trust_in_outage, Shared::trust_in_outage)
    }
}

trait With: Sized {
    fn with<T>(self, setting: Option<T>, set: impl FnOnce(Self, T) -> Self) -> Self {
        match setting {
            Some(setting) => set(self, setting),
            None => self,
        }
    }
}

impl<T> With for T {}
