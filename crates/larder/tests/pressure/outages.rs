//! Each way in which a server can fail or refuse, under `trust_in_outage`.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use larder::{Shared, StoreState};
use larder_test_servers::{Memcached, Redis};
use tokio::time::sleep;

use crate::fleet::*;

const KEYS: u32 = 200;

/// How long each fault lasts. `LARDER_OUTAGE_SECONDS` makes it longer.
fn outage() -> Duration {
    let seconds = std::env::var("LARDER_OUTAGE_SECONDS").map_or(4, |text| text.parse().unwrap());
    Duration::from_secs(seconds)
}

fn trusting(shared: Shared) -> Process {
    Rows::of(10).behind(shared.trust_in_outage(Duration::MAX))
}

fn redis_of(servers: &Servers) -> &Redis {
    let Servers::Redis(redis) = servers else { unreachable!() };
    redis
}

fn command(servers: &Servers, line: &str) {
    redis_of(servers).query::<()>(&line.split(' ').collect::<Vec<_>>());
}

/// Reads all its keys and writes one of ten, over and over, for as long as the fault lasts.
async fn costs_only_the_written_keys(
    mut servers: Servers,
    state: StoreState,
    begin: impl FnOnce(&mut Servers),
) {
    let process = trusting(servers.shared().local_ttl(ms(1_000)));
    process.burst(KEYS).await;
    begin(&mut servers);
    let (end, mut writes) = (Instant::now() + outage(), 0);
    while Instant::now() < end {
        let _ = process.cache.invalidate(&(writes % 10)).await;
        writes += 1;
        process.burst(KEYS).await;
        sleep(ms(100)).await;
    }
    // One that is owed may be read just before the server counts as down, and once more after.
    let loads = process.loads() - KEYS as usize;
    assert!(loads <= writes as usize + 1, "{loads} loads for {writes} writes");
    assert_eq!(process.cache.store_state(), Some(state));
    let is_present = |key| process.cache.get_if_present(&key).is_some();
    assert!(state != StoreState::Down || (0..KEYS).all(is_present));
}

on!(redis, memcached => a_dead_server_costs_only_the_written_keys);
async fn a_dead_server_costs_only_the_written_keys(servers: Servers) {
    costs_only_the_written_keys(servers, StoreState::Down, |servers| servers.stop(0)).await;
}

on!(redis, memcached => a_frozen_server_costs_only_the_written_keys);
async fn a_frozen_server_costs_only_the_written_keys(servers: Servers) {
    costs_only_the_written_keys(servers, StoreState::Down, |it| it.set_frozen(0, true)).await;
}

on!(redis => a_busy_redis_costs_only_the_written_keys);
async fn a_busy_redis_costs_only_the_written_keys(servers: Servers) {
    command(&servers, "CONFIG SET lua-time-limit 10");
    let mut other = TcpStream::connect(redis_of(&servers).address()).unwrap();
    let script = |_: &mut _| other.write_all(b"EVAL \"while true do end\" 0\r\n").unwrap();
    costs_only_the_written_keys(servers, StoreState::Down, script).await;
    assert!(!matches!(other.read(&mut [0]), Ok(1)), "the script ran until the server was stopped");
}

on!(redis => a_primary_that_is_made_a_replica_costs_only_the_written_keys);
async fn a_primary_that_is_made_a_replica_costs_only_the_written_keys(servers: Servers) {
    let primary = Redis::start();
    let line = format!("REPLICAOF {}", primary.address().replace(':', " "));
    costs_only_the_written_keys(servers, StoreState::Down, |it| command(it, &line)).await;
}

on!(redis => a_redis_that_takes_no_writes_costs_only_the_written_keys);
async fn a_redis_that_takes_no_writes_costs_only_the_written_keys(servers: Servers) {
    let refuse = |it: &mut Servers| command(it, "CONFIG SET min-replicas-to-write 1");
    costs_only_the_written_keys(servers, StoreState::WritesOwed, refuse).await;
}

on!(redis => a_full_redis_costs_only_the_written_keys);
async fn a_full_redis_costs_only_the_written_keys(servers: Servers) {
    let fill = |it: &mut Servers| command(it, "CONFIG SET maxmemory 1");
    command(&servers, "CONFIG SET maxmemory-policy noeviction");
    costs_only_the_written_keys(servers, StoreState::RefusingWrites, fill).await;
}

on!(redis => a_redis_that_withdraws_its_rights_costs_only_the_written_keys);
async fn a_redis_that_withdraws_its_rights_costs_only_the_written_keys(servers: Servers) {
    let withdraw = |it: &mut Servers| command(it, "ACL SETUSER default resetkeys");
    costs_only_the_written_keys(servers, StoreState::Down, withdraw).await;
}

on!(redis, memcached, four_memcached => a_process_that_never_loads_finds_an_outage_by_itself);
async fn a_process_that_never_loads_finds_an_outage_by_itself(mut servers: Servers) {
    let process = trusting(servers.shared());
    process.burst(KEYS).await;
    let (index, its_keys) = match &servers {
        Servers::Memcached(all) if all.len() > 1 => servers.bystander(),
        _ => (0, KEYS as usize),
    };
    servers.stop(index);
    let present = || (0..KEYS).filter_map(|key| process.cache.get_if_present(&key)).count();
    eventually("just that server's keys were trusted", async || {
        process.cache.store_state() != Some(StoreState::InUse) && present() == its_keys
    })
    .await;
    sleep(ms(1_100)).await;
    assert_eq!(present(), its_keys);
}

#[tokio::test]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_new_process_reads_from_a_redis_whose_snapshot_has_failed() {
    let servers = Servers::redis();
    trusting(servers.shared()).burst(100).await;
    let redis = redis_of(&servers);
    let directory = redis.query::<(String, String)>(&["CONFIG", "GET", "dir"]).1;
    let file = redis.query::<(String, String)>(&["CONFIG", "GET", "dbfilename"]).1;
    // A snapshot cannot take the place of a directory.
    std::fs::create_dir(std::path::Path::new(&directory).join(file)).unwrap();
    redis.query::<()>(&["CONFIG", "SET", "save", "3600 1"]);
    command(&servers, "BGSAVE");
    eventually("writes were refused", async || redis.try_query::<()>(&["DEL", "x"]).is_err()).await;

    let new = trusting(servers.shared());
    new.burst(100).await;
    assert_eq!(new.loads(), 0);
}

on!(redis => a_tag_invalidation_that_is_refused_is_retried_and_clears_nothing);
async fn a_tag_invalidation_that_is_refused_is_retried_and_clears_nothing(servers: Servers) {
    let [writer, new] = [(); 2].map(|()| trusting(servers.shared()));
    writer.burst(KEYS).await;
    for _ in 0..5 {
        command(&servers, "CONFIG SET min-replicas-to-write 1");
        assert!(writer.cache.invalidate_tag("first").await.is_err());
        let tags: Vec<_> = (0..100).map(|tag| tag.to_string()).collect();
        let writes = join_all(tags.iter().map(|tag| writer.cache.invalidate_tag(tag)));
        tokio::join!(writes, async { command(&servers, "CONFIG SET min-replicas-to-write 0") });
    }
    let is_settled = async || writer.cache.store_state() == Some(StoreState::InUse);
    eventually("nothing was owed", is_settled).await;
    new.burst(KEYS).await;
    new.assert_loads(0);
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_full_server_still_ends_the_trust_in_what_it_has_lost() {
    let servers = Servers::Memcached(vec![Memcached::start_with(&["-m", "2", "-M"])]);
    let [reader, writer] = [(); 2].map(|()| trusting(servers.shared().local_ttl(Duration::ZERO)));
    reader.burst(2).await;
    let rows = (1_000..30_000).map(|key| (key, "x".repeat(10)));
    Rows::of(10).behind(servers.shared()).cache.insert_many(rows).await.unwrap_err();
    writer.cache.invalidate(&0).await.unwrap();
    reader.burst(2).await;
    assert_eq!(reader.loads(), 3);
}

on!(redis, memcached => a_server_that_is_back_from_a_black_hole_is_found);
async fn a_server_that_is_back_from_a_black_hole_is_found(servers: Servers) {
    let (shared, proxy) = servers.at_distance(Duration::ZERO);
    let process = trusting(shared);
    process.burst(1).await;
    let is = |state| process.cache.store_state() == Some(state);
    proxy.black_hole();
    eventually("the outage was found", async || is(StoreState::Down)).await;
    proxy.restore();
    eventually("the server was found", async || is(StoreState::InUse)).await;
}
