//! Each release and the current code on one store, as during a rolling deploy.

mod process;
mod sharing;
mod values;

use larder_test_servers::{Cluster, Memcached, Redis};

use crate::process::Version::{Current, First, Second};
use crate::process::{Address, Place};

/// Each case has a name of its own, and runs with the versions in both roles.
async fn run_every_case(server: Address) {
    let place = |name: String| {
        println!("{name}");
        Place { server: server.clone(), name }
    };
    macro_rules! run {
        ($($case:path),* $(,)?) => {$(
            for (first, second) in [(First, Current), (Current, First), (Second, Current), (Current, Second)] {
                $case(&place(format!("{}, {first:?} and {second:?}", stringify!($case))), first, second).await;
            }
        )*};
    }
    run!(
        sharing::each_opens_the_others_entries,
        sharing::they_share_one_load,
        sharing::each_follows_the_others_writes,
        sharing::each_ones_writes_beat_the_others_loads,
        values::ordinary_values_are_shared,
    );
    for release in [First, Second] {
        let place = place(format!("forms, read by {release:?}"));
        values::what_the_current_code_writes_is_never_misread(&place, release).await;
    }
    values::every_released_form_opens(&place("released forms".into())).await;
}

#[tokio::test]
async fn all_versions_work_together_on_redis() {
    let server = Redis::start();
    run_every_case(Address::Redis(server.url())).await;
}

#[tokio::test]
async fn all_versions_work_together_on_a_cluster() {
    let server = Cluster::start();
    run_every_case(Address::Redis(server.url())).await;
}

#[tokio::test]
async fn all_versions_work_together_on_memcached() {
    let server = Memcached::start();
    run_every_case(Address::Memcached(server.address())).await;
}
