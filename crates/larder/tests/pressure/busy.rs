//! What crosses the network when tags are invalidated constantly, or values are large.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::future::join_all;
use larder::Load;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use crate::fleet::*;

const MEGABYTE: usize = 1_000_000;

fn generation_bytes(servers: &Servers) -> usize {
    match servers {
        Servers::Redis(redis) => redis.query(&["STRLEN", "rows:larder:g"]),
        Servers::Memcached(all) => {
            let reply = String::from_utf8(all[0].query("mg rows:larder:g s\r\n")).unwrap();
            reply.trim().trim_start_matches("HD s").parse().unwrap()
        }
        Servers::Cluster(_) => unreachable!(),
    }
}

/// Has each process invalidate so many tags, with `at_once` calls always under way. Gives the most bytes
/// that the generation was seen to have.
async fn invalidate_tags(
    servers: &Servers,
    processes: &[&Process],
    each: usize,
    at_once: usize,
) -> usize {
    let most = AtomicUsize::new(0);
    let callers =
        processes.iter().flat_map(|process| (0..at_once).map(move |caller| (process, caller)));
    join_all(callers.map(async |(process, caller)| {
        // So that their round trips overlap, and leave no quiet one.
        sleep(ms(caller as u64)).await;
        for tag in (caller..each).step_by(at_once) {
            process.cache.invalidate_tag(tag.to_string()).await.unwrap();
            if tag % 100 == 0 {
                most.fetch_max(generation_bytes(servers), SeqCst);
            }
        }
    }))
    .await;
    most.into_inner()
}

on!(redis, memcached => the_tag_log_stays_short_with_no_quiet_moment_and_hits_do_not_carry_it);
async fn the_tag_log_stays_short_with_no_quiet_moment_and_hits_do_not_carry_it(servers: Servers) {
    let distant = [(); 3].map(|()| servers.at_distance(ms(5)));
    let writers = distant.map(|(shared, proxy)| (Rows::of(10).behind(shared), proxy));
    let (shared, proxy) = servers.at_distance(Duration::ZERO);
    let reader = Rows::of(10).behind(shared.local_ttl(Duration::ZERO));
    reader.burst(1).await;

    for (each, at_once) in [(700, 8), (2_000, 200)] {
        let most =
            invalidate_tags(&servers, &writers.each_ref().map(|it| &it.0), each, at_once).await;
        // The appends that are under way can add to the length at which they are held back.
        assert!((1_000..4 * (1_024 + 6 * at_once)).contains(&most), "{at_once}: {most}");
    }
    let before = proxy.reply_bytes();
    for _ in 0..100 {
        reader.burst(1).await;
    }
    assert!(proxy.reply_bytes() - before < 100 * 400, "{}", proxy.reply_bytes() - before);
    reader.assert_loads(1);
}

on!(redis, memcached => a_load_that_its_tag_beats_is_not_taken_for_a_full_store);
async fn a_load_that_its_tag_beats_is_not_taken_for_a_full_store(servers: Servers) {
    let [here, there] = [(); 2].map(|()| Rows::of(10).behind(servers.shared()));
    for key in 0..30 {
        let invalidator = there.cache.clone();
        let loader = move |_, load: Load<u32, String, String>| async move {
            load.tag("hot");
            invalidator.invalidate_tag("hot").await.unwrap();
            Ok(String::new())
        };
        here.cache.get_with_context(&key, loader).await.unwrap();
    }
    assert_eq!(here.errors(), [""; 0]);
    there.burst(30).await;
    there.assert_loads(30);
}

on!(redis, memcached => a_check_moves_no_value_and_still_sees_each_kind_of_write);
async fn a_check_moves_no_value_and_still_sees_each_kind_of_write(servers: Servers) {
    let (shared, proxy) = servers.at_distance(Duration::ZERO);
    let (writer, row) = (Rows::of(10).behind(servers.shared()), Arc::new(AtomicUsize::new(0)));
    let origin = Arc::clone(&row);
    let reader = larder::Cache::pull_through().shared(shared.local_ttl(Duration::ZERO));
    let reader = reader.build_with_context(move |_: u32, load: Load<u32, String, String>| {
        load.tag("large");
        std::future::ready(Ok(origin.load(SeqCst).to_string().repeat(MEGABYTE)))
    });
    let reader = reader.unwrap();
    let holds = async |digit: &str| {
        assert!(reader.get(&1).await.unwrap() == digit.repeat(MEGABYTE), "{digit}");
        // The write's broadcast may come after that read, and end the copy once more.
        let before = proxy.reply_bytes() as usize;
        for _ in 0..10 {
            assert!(reader.get(&1).await.unwrap().starts_with(digit));
            assert!(reader.get_if_stored(&1).await.unwrap().is_none_or(|it| it.starts_with(digit)));
        }
        let moved = proxy.reply_bytes() as usize - before;
        let is_heard = matches!(servers, Servers::Redis(_)) && digit != "0";
        assert!(moved < 20_000 + usize::from(is_heard) * MEGABYTE, "{digit}: {moved}");
    };
    holds("0").await;
    writer.cache.insert(1, "x".repeat(MEGABYTE)).await.unwrap();
    holds("x").await;
    row.store(1, SeqCst);
    writer.cache.invalidate(&1).await.unwrap();
    holds("1").await;
    row.store(2, SeqCst);
    writer.cache.invalidate_tag("large").await.unwrap();
    holds("2").await;
    row.store(3, SeqCst);
    writer.cache.clear().await.unwrap();
    holds("3").await;
}

on!(redis, memcached => waiting_for_a_refresh_does_not_fetch_the_old_value_again);
async fn waiting_for_a_refresh_does_not_fetch_the_old_value_again(servers: Servers) {
    let (turns, begun) = (Arc::new(Semaphore::new(1)), Arc::new(Mutex::new(0)));
    let start = |shared: larder::Shared| {
        let (turns, begun) = (Arc::clone(&turns), Arc::clone(&begun));
        let builder = larder::Cache::stale_while_revalidate().ttl(ms(1_000)).stale_for(ms(600_000));
        let loader = move |_: u32| {
            let (turns, begun) = (Arc::clone(&turns), Arc::clone(&begun));
            async move {
                let digit = std::mem::replace(&mut *begun.lock().unwrap(), 1);
                turns.acquire().await.unwrap().forget();
                Ok::<_, String>(digit.to_string().repeat(MEGABYTE))
            }
        };
        builder.load_timeout(ms(60_000)).shared(shared.poll_every(ms(10))).build(loader).unwrap()
    };
    let (shared, proxy) = servers.at_distance(Duration::ZERO);
    let (holder, waiter) =
        (start(servers.shared().lease_ttl(ms(60_000))), start(shared.lease_ttl(ms(60_000))));
    holder.get(&1).await.unwrap();
    sleep(ms(1_100)).await;
    eventually("the refresh has the lease", async || {
        holder.get(&1).await.is_ok() && Arc::strong_count(&turns) > 3
    })
    .await;

    waiter.get(&1).await.unwrap();
    eventually("the waiter has polled", async || proxy.round_trips() > 40).await;
    assert_eq!(proxy.reply_bytes() as usize / MEGABYTE, 1);
    turns.add_permits(1);
    eventually("it has the new value", async || waiter.get(&1).await.unwrap().starts_with('1'))
        .await;
    assert_eq!(proxy.reply_bytes() as usize / MEGABYTE, 2);
}

on!(redis, memcached => a_reply_that_takes_longer_than_the_store_timeout_to_arrive_is_not_silence);
async fn a_reply_that_takes_longer_than_the_store_timeout_to_arrive_is_not_silence(
    servers: Servers,
) {
    Rows::of(MEGABYTE).behind(servers.shared()).burst(1).await;
    let (shared, proxy) = servers.at_distance(Duration::ZERO);
    // It takes 2.5 s, which is also longer than a silent connection is kept.
    proxy.limit_bandwidth(400_000);
    let reader = Rows::of(0).behind(shared);
    assert_eq!(reader.cache.get(&0).await.unwrap().len(), MEGABYTE);
    reader.assert_loads(0);
}
