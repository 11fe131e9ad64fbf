//! The state machine against its table, and against the rules that hold for any policy.

use std::time::Duration;

use larder_freshness::Decision::*;
use larder_freshness::Refresh::*;
use larder_freshness::{Backoff, Policy, Refresh, State};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const REFRESHES: [Refresh; 5] = [Idle, Running, BackingOff, RetryDue, Retrying];

fn secs(n: u64) -> Duration {
    Duration::from_secs(n)
}

#[test]
fn each_row_of_the_table_holds_from_its_first_nanosecond_to_its_last() {
    let policy =
        Policy::new(secs(10)).refresh_ahead(secs(2)).stale_for(secs(10)).stale_if_error(secs(30));
    let rows = [
        (0, 8, [Serve; 5]),
        (8, 10, [ServeAndRefresh, Serve, BackOff, ServeAndRefresh, Serve]),
        (10, 20, [ServeAndRefresh, Serve, BackOff, ServeAndRefresh, Serve]),
        (20, 40, [LoadOrStandIn, LoadOrStandIn, BackOff, ServeAndRefresh, Serve]),
        (40, u64::MAX, [Load; 5]),
    ];
    for (from, to, expected) in rows {
        for age in [secs(from), secs(to) - Duration::from_nanos(1)] {
            assert_eq!(REFRESHES.map(|refresh| policy.decide(age, refresh)), expected, "{age:?}");
        }
    }
}

#[test]
fn only_a_stale_read_of_a_healthy_origin_waits() {
    let policy =
        Policy::new(secs(10)).refresh_ahead(secs(2)).stale_for(secs(10)).wait_before_stale(secs(1));
    let stale = REFRESHES.map(|refresh| policy.decide(secs(10), refresh));
    assert_eq!(stale, [Wait(secs(1)), Wait(secs(1)), BackOff, ServeAndRefresh, Serve]);
    assert_eq!(policy.decide(secs(9), Idle), ServeAndRefresh);
}

#[test]
fn the_longest_duration_means_never() {
    let fresh = Policy::new(Duration::MAX).refresh_ahead(Duration::MAX);
    assert_eq!(fresh.decide(Duration::MAX, Idle), Serve);
    assert_eq!(Policy::new(secs(1)).stale_for(Duration::MAX).state(Duration::MAX), State::Stale);
}

fn duration() -> impl Strategy<Value = Duration> {
    prop_oneof![8 => (0..8u64).prop_map(secs), 1 => Just(Duration::MAX)]
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn any_policy_agrees_with_plain_arithmetic(
        [ttl, ahead, stale, wait, if_error] in [(); 5].map(|()| duration()),
    ) {
        let policy = Policy::new(ttl)
            .refresh_ahead(ahead)
            .stale_for(stale)
            .wait_before_stale(wait)
            .stale_if_error(if_error);
        let [ttl, stale, if_error] = [ttl, stale, if_error].map(|d| u128::from(d.as_secs()));
        for (age, refresh) in (0..20).flat_map(|age| REFRESHES.map(|refresh| (age, refresh))) {
            let (state, decision) = (policy.state(secs(age)), policy.decide(secs(age), refresh));
            let age = u128::from(age);
            prop_assert_eq!(state == State::Fresh, age < ttl);
            prop_assert_eq!(state == State::Expired, age >= ttl + stale);
            prop_assert_eq!(decision == Load, age >= ttl + stale.max(if_error));
            if matches!(refresh, Running | Retrying | BackingOff) {
                prop_assert_ne!(decision, ServeAndRefresh);
            }
            if state == State::Expired && matches!(refresh, Idle | Running) {
                prop_assert!(matches!(decision, Load | LoadOrStandIn));
            }
        }
    }

    #[test]
    fn pauses_grow_to_their_cap_and_jitter_only_shortens_them(
        first in duration(), longest in duration(), failures in prop_oneof![0..99u32, Just(u32::MAX - 1)], jitter: u8,
    ) {
        let backoff = Backoff::new(first, longest);
        let plain = backoff.pause(failures, 0);
        prop_assert!(plain <= backoff.pause(failures + 1, 0) && plain <= longest);
        prop_assert!((plain - plain / 4..=plain).contains(&backoff.pause(failures, jitter)));
    }
}
