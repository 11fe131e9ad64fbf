//! A Cluster whose nodes leave, or are announced in ways that cannot be dialled as they stand.

use std::io::Write;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

use larder_redis::RedisStore;
use larder_redis::redis::{self, Parser};
use larder_store::{Namespace, Store};
use larder_test_servers::{Cluster, RedisOptions};
use tokio::runtime::Builder;

use crate::cache::{Cache, is_gap, is_live, until};

async fn works_on_every_node(cache: &Cache) {
    for key in (0..20).map(|key| key.to_string()) {
        cache.insert(&key, &[]).await;
        assert!(cache.has(&key).await);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_subscription_on_a_node_that_is_removed_moves() {
    let mut cluster = Cluster::start();
    let cache = Cache::connect(cluster.url()).await;
    let mut events = cache.listen().await;
    let has_it = |node: &larder_test_servers::Redis| {
        node.query::<(String, u64)>(&["PUBSUB", "NUMSUB", "users:larder:db0"]).1 > 0
    };
    cluster.remove_node(cluster.nodes().iter().position(has_it).unwrap());
    // Each ping that the node still answers vouches for a second more.
    let mut pings = 0;
    while is_live(&until(&mut events, |event| is_live(event) || is_gap(event)).await) {
        pings += 1;
    }
    assert!(pings <= 2, "{pings}");
    until(&mut events, is_live).await;
    cache.is_heard_by(&mut events).await;
}

#[test]
#[ignore = "needs redis-server; run scripts/test"]
fn a_new_runtime_knows_the_nodes_after_the_only_seed_has_left() {
    let mut cluster = Cluster::start();
    let runtime = || Builder::new_current_thread().enable_all().build().unwrap();
    let caches = ["redis", "redis+cluster"].map(|scheme| {
        let url = format!("{scheme}://{}", cluster.nodes()[0].address());
        runtime().block_on(Cache::connect(url))
    });
    cluster.remove_node(0);
    cluster.node_mut(0).stop();
    caches.iter().for_each(|cache| runtime().block_on(works_on_every_node(cache)));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn nodes_that_announce_no_host_are_reached_and_followed() {
    let mut cluster = Cluster::start();
    for kind in ["hostname", "unknown-endpoint"] {
        let set = ["CONFIG", "SET", "cluster-preferred-endpoint-type", kind];
        cluster.nodes().iter().for_each(|node| node.query(&set));
        let cache = Cache::connect(cluster.url()).await;
        works_on_every_node(&cache).await;
        let slot = cluster.slot_of("users:larder:e:0");
        cluster.begin_move(slot);
        assert!(cache.has("0").await, "{kind}");
        cluster.finish_move(slot);
        assert!(cache.has("0").await, "{kind}");
    }
}

#[cfg(feature = "tls")]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_node_s_certificate_must_have_a_name_that_the_user_or_the_cluster_gave() {
    let names = ["localhost", "localhost", "node.test"];
    let cluster = Cluster::start_each(names.map(|name| RedisOptions::new().tls_for(name)));
    let roots: String = cluster.nodes().iter().map(|node| node.root_certificate()).collect();
    let store = || {
        let url = cluster.nodes()[0].url().replace("127.0.0.1", "localhost");
        let trust =
            redis::TlsCertificates { client_tls: None, root_cert: Some(roots.clone().into()) };
        Cache::on(RedisStore::from_client(redis::Client::build_with_tls(url, trust).unwrap()))
    };
    let (cache, mut refused) = (store(), Vec::new());
    for key in (0..20).map(|key| key.to_string()) {
        let owner = crate::cache::owner(&cluster, &format!("users:larder:e:{key}"));
        let deleted = cache.store.delete(&cache.name, key.as_bytes()).await;
        assert_eq!(deleted.is_err(), owner == 2, "{deleted:?}");
        refused.extend(deleted.err());
    }
    assert!(refused[0].to_string().contains("certificate"), "{}", refused[0]);

    let announce = ["CONFIG", "SET", "cluster-announce-hostname", "node.test"];
    cluster.nodes()[2].query::<()>(&announce);
    let knows = |node: &larder_test_servers::Redis| {
        node.query::<String>(&["CLUSTER", "NODES"]).contains("node.test")
    };
    crate::cache::within_five_seconds(async || cluster.nodes().iter().all(knows)).await;
    let cache = store();
    works_on_every_node(&cache).await;
    for _ in 0..10 {
        cache.is_heard_by(&mut cache.listen().await).await;
    }
}

/// A Cluster of one node, which redirects so many scripts to itself before it runs one.
fn redirecting(redirects: usize) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (port, scripts) = (listener.local_addr().unwrap().port(), Arc::new(AtomicUsize::new(0)));
    let reply = move |words: &[Vec<u8>]| match &words[0][..] {
        b"CLUSTER" => format!("*1\r\n*3\r\n:0\r\n:16383\r\n*2\r\n+0.0.0.0\r\n:{port}\r\n"),
        b"EVAL" if words.len() > 4 && scripts.fetch_add(1, SeqCst) < redirects => {
            format!("-MOVED 1 0.0.0.0:{port}\r\n")
        }
        b"SUBSCRIBE" => "-ERR no\r\n".to_owned(),
        _ => ":1\r\n".to_owned(),
    };
    thread::spawn(move || {
        for client in listener.incoming().map_while(Result::ok) {
            let (reply, mut parser) = (reply.clone(), Parser::new());
            thread::spawn(move || {
                while let Ok(command) = parser.parse_value(&client) {
                    let words: Vec<Vec<u8>> = redis::from_redis_value(command).unwrap();
                    let _ = (&client).write_all(reply(&words).as_bytes());
                }
            });
        }
    });
    format!("redis+cluster://127.0.0.1:{port}")
}

#[tokio::test]
async fn five_redirects_are_followed_to_their_answer_and_a_sixth_is_an_error() {
    let delete = async |redirects| {
        let store = RedisStore::connect(redirecting(redirects)).await.unwrap();
        store.delete(&Namespace::new("users"), b"k").await
    };
    delete(5).await.unwrap();
    let error = delete(6).await.unwrap_err().to_string();
    assert!(error.contains("at 127.0.0.1:") && error.contains("keep redirecting"), "{error}");
}
