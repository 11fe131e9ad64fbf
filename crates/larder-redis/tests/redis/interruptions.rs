//! Connections that break after the server has acted, and before its reply is back.

use futures_util::future::join;
use larder_lease::{Answer, Change, Op, Payload, Server};
use larder_redis::RedisStore;
use larder_redis::redis::Client;
use larder_redis::redis::cluster::ClusterClient;
use larder_store::{Put, Store};
use larder_test_servers::{Cluster, Proxy, Redis, RedisOptions};

use crate::cache::{Cache, MINUTE, within_five_seconds};

/// Runs `call`, and once a server has made `key`, runs `meanwhile` and breaks the connections.
async fn interrupt<T>(
    (servers, proxies): (&[Redis], &[Proxy]),
    key: &str,
    call: impl Future<Output = T>,
    meanwhile: impl Future<Output = ()>,
) -> T {
    proxies.iter().for_each(Proxy::hold_replies);
    let breaking = async {
        within_five_seconds(async || exists(servers, key)).await;
        meanwhile.await;
        proxies.iter().for_each(Proxy::cut);
        proxies.iter().for_each(Proxy::restore);
    };
    join(call, breaking).await.0
}

fn exists(servers: &[Redis], key: &str) -> bool {
    servers.iter().any(|server| server.try_query(&["EXISTS", key]).unwrap_or(false))
}

async fn nothing_that_was_removed_is_written_again(store: RedisStore, net: (&[Redis], &[Proxy])) {
    let new = || Payload { bytes: "item".into(), ttl: MINUTE, stamp_at: None };
    let insert = Op::Change("k", Change { payload: Some(new()), ..Change::default() });
    for op in [insert, Op::GetOrAdd("k", new()), Op::KeepOrAdd("k", new())] {
        store.run(&[Op::Get("k")]).await.unwrap();
        let remove =
            async { net.0.iter().for_each(|node| drop(node.try_query::<()>(&["DEL", "k"]))) };
        let ops = [op];
        let outcome = interrupt(net, "k", store.run(&ops), remove).await;
        let has_failed = matches!(outcome.as_deref(), Err(_) | Ok([Answer::Failed(_)]));
        assert!(has_failed && !exists(net.0, "k"), "{ops:?}: {outcome:?}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_broken_connection_undoes_no_clear_and_no_tag_invalidation() {
    for item in ["users:larder:g", "users:larder:t:t"] {
        let servers = [Redis::start()];
        let proxies = [Proxy::start(&servers[0].address())];
        let here = Cache::connect(format!("redis://{}", proxies[0].address())).await;
        let there = Cache::connect(servers[0].url()).await;
        let is_clear = item.ends_with('g');
        let meanwhile = async {
            there.insert("k", &["t"]).await;
            if is_clear {
                there.store.clear(&there.name).await.unwrap();
            } else {
                there.store.invalidate_tag(&there.name, "t").await.unwrap();
            }
        };
        let call = here.put("other", if is_clear { &[] } else { &["t"] }, Put::Insert);
        interrupt((&servers, &proxies), item, call, meanwhile).await.unwrap();
        assert!(!there.has("k").await && there.has("other").await, "{item}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_server_is_not_sent_again_what_could_undo_a_removal() {
    let servers = [Redis::start()];
    let proxies = [Proxy::start(&servers[0].address())];
    let store = RedisStore::connect(format!("redis://{}", proxies[0].address())).await.unwrap();
    nothing_that_was_removed_is_written_again(store, (&servers, &proxies)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_cluster_client_does_not_send_again_what_could_undo_a_removal() {
    let options = RedisOptions::new().user("listener", "secret", "&* +subscribe +ping");
    let cluster = Cluster::start_with(options);
    let nodes = cluster.nodes();
    let proxies: Vec<_> = nodes.iter().map(|node| Proxy::start(&node.address())).collect();
    for (node, address) in nodes.iter().zip(proxies.iter().map(Proxy::address)) {
        let (_, port) = address.split_once(':').unwrap();
        node.query::<()>(&["CONFIG", "SET", "cluster-announce-port", port]);
    }
    let knows_the_proxies = |node: &Redis| {
        let known: String = node.query(&["CLUSTER", "NODES"]);
        proxies.iter().all(|proxy| known.contains(&proxy.address()))
    };
    within_five_seconds(async || nodes.iter().all(knows_the_proxies)).await;

    let url = format!("redis://{}", proxies[0].address());
    let behind_client = |node: &str| {
        let client = ClusterClient::new([&*url]).unwrap();
        RedisStore::from_cluster_client(client, Client::open(node).unwrap())
    };
    // With that user's rights, calls have to go through the client, which sends them again.
    let listener = url.replace("://", "://listener:secret@");
    for store in
        [RedisStore::connect_lazy(&url).unwrap(), behind_client(&url), behind_client(&listener)]
    {
        nothing_that_was_removed_is_written_again(store.clone(), (nodes, &proxies)).await;
        let cache = Cache::on(store);
        cache.insert("k", &[]).await;
        proxies.iter().for_each(Proxy::cut);
        assert!(cache.has("k").await, "a read outlives its connections");
    }
}
