//! The instruments measure what they say that they do.

use std::sync::Arc;
use std::time::Duration;

use larder_benches::contender::Contender::{self, LarderFifo, LarderLru};
use larder_benches::optimum::Optimum;
use larder_benches::page::replace_part;
use larder_benches::replay::{hit_ratio, race};
use larder_benches::service::{Entrant, Traffic};
use larder_benches::shape::SHAPES;
use larder_benches::workload::{Popularity, stretches};
use larder_benches::written;

#[test]
fn every_adapter_loads_each_key_once_while_there_is_room() {
    let keys: Arc<[u64]> = (0..50).cycle().take(200).collect();
    for contender in Contender::FIELD.into_iter().chain(Contender::POLICIES) {
        assert_eq!(hit_ratio(contender, &keys, 10_000), 75.0, "{contender:?}");
    }
}

#[test]
fn every_adapter_is_held_to_its_capacity() {
    let keys: Arc<[u64]> = (0..1_000).cycle().take(2_000).collect();
    for contender in Contender::FIELD.into_iter().chain(Contender::POLICIES) {
        // Only what was held at the end of the first pass can hit in the second.
        assert!(hit_ratio(contender, &keys, 64) <= 100.0 * 64.0 / 2_000.0, "{contender:?}");
    }
}

#[test]
fn a_read_saves_a_key_under_lru_and_not_under_fifo() {
    let keys = Arc::from([1, 2, 1, 3, 1]);
    assert_eq!(hit_ratio(LarderFifo, &keys, 2), 20.0);
    assert_eq!(hit_ratio(LarderLru, &keys, 2), 40.0);
}

#[test]
fn a_replay_on_two_threads_makes_every_request_once() {
    let keys: Vec<u64> = (0..50).cycle().take(200).collect();
    assert_eq!(race(LarderFifo, &keys, 100, 2).hit_ratio, 75.0);
}

#[test]
fn the_optimum_passes_over_a_key_that_is_needed_later_than_those_held() {
    assert_eq!(Optimum::new(&[1, 2, 1, 2]).hit_ratio(1), 25.0);
    assert_eq!(Optimum::new(&[1, 2, 1, 2]).hit_ratio(2), 50.0);
}

#[test]
fn no_policy_beats_the_optimum() {
    let keys: Arc<[u64]> = Popularity::Zipf.stream(0)[..3_000].into();
    let optimum = Optimum::new(&keys).hit_ratio(64);
    for contender in Contender::POLICIES {
        assert!(hit_ratio(contender, &keys, 64) < optimum, "{contender:?}");
    }
}

#[test]
fn a_stream_depends_on_its_seed_alone() {
    assert_eq!(Popularity::Zipf.stream::<u64>(1), Popularity::Zipf.stream(1));
    assert_ne!(Popularity::Zipf.stream::<u64>(1), Popularity::Zipf.stream(2));
}

#[test]
fn stretches_wrap_around_and_add_up_to_the_calls() {
    assert_eq!(Vec::from_iter(stretches(&[0, 1, 2], 5, 5)), [&[2][..], &[0, 1, 2], &[0]]);
}

#[test]
fn regenerating_a_part_leaves_the_rest_of_the_page_alone() {
    let page = "before\n<!-- begin a -->\nold\n<!-- end a -->\nafter\n";
    let new = replace_part(page, "a", "new\n").unwrap();
    assert_eq!(new, "before\n<!-- begin a -->\n\nnew\n\n<!-- end a -->\nafter\n");
    assert_eq!(replace_part(page, "b", "").unwrap_err().to_string(), "it has no <!-- begin b -->");
}

/// A timed run itself asserts that the keys that should be resident are.
#[test]
fn every_entrant_serves_every_kind_of_a_services_traffic() {
    for traffic in Traffic::all(Some((0..64).collect())) {
        for entrant in Entrant::ALL {
            assert!(traffic.on(entrant).time(100) > Duration::ZERO, "{traffic:?} on {entrant:?}");
        }
    }
}

#[test]
fn every_synchronous_call_loads_each_key_once_while_there_is_room() {
    let keys: Arc<[u64]> = (0..50).cycle().take(200).collect();
    for contender in Contender::SYNCHRONOUS {
        assert_eq!(hit_ratio(contender, &keys, 10_000), 75.0, "{contender:?}");
    }
}

fn generated(name: &str, seed: u64) -> Arc<[u64]> {
    SHAPES.iter().find(|shape| shape.name == name).unwrap().requests(200, seed).into()
}

#[test]
fn a_generated_trace_depends_on_its_seed_alone() {
    assert_eq!(generated("zipf-bursts-scans", 1), generated("zipf-bursts-scans", 1));
    assert_ne!(generated("zipf-bursts-scans", 1), generated("zipf-bursts-scans", 2));
}

#[test]
fn lru_hits_nothing_in_a_generated_loop_and_every_reread_in_short_bursts() {
    assert_eq!(hit_ratio(LarderLru, &generated("loop-1.05", 1), 200), 0.0);
    let bursts = generated("bursts-0.1", 1);
    assert_eq!(hit_ratio(LarderLru, &bursts, 200), Optimum::new(&bursts).hit_ratio(usize::MAX));
}

#[test]
fn codes_with_a_lag_of_a_third_all_hit_under_lru_and_none_under_s3_fifo() {
    let codes = written::TUNED_ON.into_iter().find(|shape| shape.name == "codes-0.33").unwrap();
    let [adaptive, s3_fifo, lru, ..] = written::hit_ratios(codes, 200, 1);
    assert_eq!((adaptive, s3_fifo.round(), lru), (100.0, 0.0, 100.0));
}
