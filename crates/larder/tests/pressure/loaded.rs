//! Hot keys, derived values and large values, on servers that are well.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use larder::Load;
use tokio::time::sleep;

use crate::fleet::*;

on!(redis, memcached => a_key_that_is_written_more_often_than_it_loads_is_read_meanwhile);
async fn a_key_that_is_written_more_often_than_it_loads_is_read_meanwhile(servers: Servers) {
    let [here, there] = [(); 2].map(|()| {
        let loader = |_, load: Load<u32, String, String>| async move {
            load.tag("t");
            sleep(ms(200)).await;
            Ok(String::new())
        };
        Cache::pull_through().shared(servers.shared()).build_with_context(loader).unwrap()
    });
    for (key, is_tag) in [(1, false), (2, true)] {
        let mut reads = Vec::new();
        // The writes go on until the reads of the first three seconds have ended.
        for step in 0.. {
            if step % 5 == 0 && is_tag {
                here.invalidate_tag("t").await.unwrap();
            } else if step % 5 == 0 {
                here.invalidate(&key).await.unwrap();
            }
            for cache in [here.clone(), there.clone()] {
                let start = Instant::now();
                reads.push(tokio::spawn(
                    async move { cache.get(&key).await.map(|_| start.elapsed()) },
                ));
            }
            if step >= 300 && reads[..600].iter().all(|read| read.is_finished()) {
                break;
            }
            assert!(step < 1_000 && there.loads_in_flight() < 30, "reads or flights pile up");
            sleep(ms(10)).await;
        }
        let times = join_all(reads).await.into_iter().map(|read| read.unwrap().unwrap());
        println!("with a tag: {is_tag}; the slowest read took {:.0?}", times.max().unwrap());
    }
}

on!(redis, memcached => a_page_is_not_built_from_a_copy_that_another_process_has_invalidated);
async fn a_page_is_not_built_from_a_copy_that_another_process_has_invalidated(servers: Servers) {
    const USER: u32 = 0;
    let row = Arc::new(AtomicU32::new(0));
    let [a, b] = [(); 2].map(|()| {
        let row = Arc::clone(&row);
        let loader = move |key, load: Load<u32, String, String>| {
            load.tag("user");
            let row = row.load(SeqCst).to_string();
            async move { Ok(if key == USER { row } else { load.cache().get(&USER).await.unwrap() }) }
        };
        let shared = servers.shared().local_ttl(ms(600_000));
        Cache::pull_through().shared(shared).build_with_context(loader).unwrap()
    });
    for page in 1..=20 {
        b.get(&USER).await.unwrap();
        row.store(page, SeqCst);
        a.invalidate_tag("user").await.unwrap();
        for cache in [&b, &a] {
            assert_eq!(cache.get(&page).await.unwrap(), page.to_string());
        }
    }
}

on!(redis, memcached => a_burst_of_large_values_on_a_slow_network_loads_each_once);
async fn a_burst_of_large_values_on_a_slow_network_loads_each_once(servers: Servers) {
    // Each burst needs several store timeouts to cross.
    const KEYS: u32 = 100;
    for loads in [KEYS as usize, 0] {
        let (shared, proxy) = servers.at_distance(Duration::ZERO);
        proxy.limit_bandwidth(12_500_000);
        let process = Rows::of(400_000).behind(shared.lease_ttl(ms(120_000)));
        process.burst(KEYS).await;
        process.assert_loads(loads);
    }
}
