//! Connections to real servers: how many, from where, and what is wrong with those that fail.

use std::io::{Read as _, Write};
use std::net::TcpStream;
use std::time::Duration;

use futures_util::future::join_all;
use larder_memcached::{MemcachedOptions, MemcachedStore};
use larder_store::{
    Claim, Namespace, Put, PutOutcome, Read, Record, Reply, Store, StoreError, StoreErrorKind,
};
use larder_test_servers::{Memcached, Proxy};
use tokio::runtime::Builder;
use tokio::time::timeout;

const MINUTE: Duration = Duration::from_secs(60);

async fn claim(store: &MemcachedStore, key: &str) -> Result<Reply, StoreError> {
    let reads = [Read::new(key.as_bytes(), Claim::IfDue)];
    Ok(store.get(&Namespace::new("users"), &reads, MINUTE).await?.remove(0))
}

/// Checks that `connect` and a lazy store's first call both fail with `cause`.
async fn is_refused(server: &Memcached, options: MemcachedOptions, cause: &str) -> StoreErrorKind {
    let lazy = MemcachedStore::connect_lazy_with([server.address()], options.clone()).unwrap();
    let at_once = MemcachedStore::connect_with([server.address()], options).await.unwrap_err();
    for error in [&at_once, &claim(&lazy, "k").await.unwrap_err()] {
        let text = error.to_string();
        assert!(text.contains(cause) && !text.contains("secret"), "{text}");
    }
    at_once.kind()
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_server_without_cas_is_refused_with_the_remedy() {
    let server = Memcached::start_with(&["-C"]);
    is_refused(&server, MemcachedOptions::new(), "CAS turned off; start it without -C").await;
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_server_at_its_connection_limit_is_named_as_that() {
    let server = Memcached::start_with(&["-c", "40"]);
    let connect = |_| {
        let mut stream = TcpStream::connect(server.address()).unwrap();
        // Waits until it is served or turned away.
        let _ = stream.write_all(b"mn\r\n").and_then(|()| stream.read_exact(&mut [0; 4]));
        stream
    };
    let _others: Vec<_> = (0..40).map(connect).collect();
    let kind = is_refused(&server, MemcachedOptions::new(), "connection limit").await;
    assert_eq!(kind, StoreErrorKind::Unavailable);
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_password_is_used_on_every_connection_and_never_shown() {
    let mut server = Memcached::start_with_password("app", "secret");
    let with = |password| MemcachedOptions::new().password("app", password);
    is_refused(&server, MemcachedOptions::new(), "needs a password").await;
    is_refused(&server, with("wrong-secret"), "password was refused").await;

    let store = MemcachedStore::connect_with([server.address()], with("secret")).await.unwrap();
    server.restart();
    assert!(claim(&store, "k").await.unwrap().lease.is_some());
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_server_that_wants_no_password_does_not_keep_it() {
    let server = Memcached::start();
    let options = MemcachedOptions::new().password("app", "secret");
    MemcachedStore::connect_with([server.address()], options).await.unwrap();
    assert_eq!(server.stat("cmd_set"), 1);
    assert_eq!(server.query("mg larder:auth v\r\n"), b"EN\r\n");
}

#[cfg(feature = "tls")]
#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_server_with_tls_keeps_the_contract_for_those_who_trust_it() {
    let ((server, root), (_, other)) = (Memcached::start_with_tls(), Memcached::start_with_tls());
    let trusting = |root| MemcachedOptions::new().tls_with_roots(root);
    is_refused(&server, MemcachedOptions::new(), "TLS").await;
    is_refused(&server, trusting(other), "invalid peer certificate").await;

    let store = MemcachedStore::connect_with([server.address()], trusting(root)).await.unwrap();
    larder_store::conformance::check(&store).await;
}

#[cfg(feature = "tls")]
#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_value_that_spans_tls_records_does_not_hide_the_commands_behind_it() {
    let (server, root) = Memcached::start_with_tls();
    let options = MemcachedOptions::new().tls_with_roots(root);
    let store = MemcachedStore::connect_with([server.address()], options).await.unwrap();
    let name = Namespace::new("users");
    for len in (10_000..200_000).step_by(7_000) {
        let record = Record::new(vec![7; len], Vec::new(), MINUTE, MINUTE);
        let put = timeout(Duration::from_secs(20), store.put(&name, b"k", &record, Put::Insert));
        assert!(matches!(put.await, Ok(Ok(PutOutcome::Stored(_)))), "{len}");
    }
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn a_thousand_calls_at_once_share_one_connection() {
    let server = Memcached::start();
    let store = MemcachedStore::connect([server.address()]).await.unwrap();
    let before = server.stat("total_connections");
    let keys: Vec<_> = (0..1_000).map(|key| key.to_string()).collect();
    let replies = join_all(keys.iter().map(|key| claim(&store, key))).await;
    assert!(replies.into_iter().all(|reply| reply.unwrap().lease.is_some()));
    assert_eq!(server.stat("total_connections"), before + 1, "only the one that asks");
}

#[test]
#[ignore = "needs memcached; run scripts/test"]
fn runtimes_can_take_turns_and_end() {
    let server = Memcached::start();
    let runtime = || Builder::new_current_thread().enable_all().build().unwrap();
    let mut runtimes = [runtime(), runtime()];
    let store = runtimes[0].block_on(MemcachedStore::connect([server.address()])).unwrap();
    for turn in 1..8 {
        if turn == 4 {
            runtimes[0] = runtime();
        }
        let call = async { timeout(MINUTE, claim(&store, &turn.to_string())).await };
        assert!(runtimes[turn % 2].block_on(call).unwrap().unwrap().lease.is_some());
    }
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn every_record_is_stored_or_substituted_under_its_lease_right_up_to_the_size_limit() {
    let server = Memcached::start();
    let store = MemcachedStore::connect([server.address()]).await.unwrap();
    let (name, mut largest_stored) = (Namespace::new("users"), 0);
    for len in (1 << 20) - 170..(1 << 20) - 150 {
        store.delete(&name, b"k").await.unwrap();
        let lease = claim(&store, "k").await.unwrap().lease.unwrap();
        let record = Record::new(vec![7; len], vec![], MINUTE, MINUTE).with_substitute(vec![1]);
        let outcome = store.put(&name, b"k", &record, Put::Load(&lease)).await.unwrap();
        let entry = claim(&store, "k").await.unwrap().entry.unwrap();
        if outcome == PutOutcome::Stored(entry.version) {
            assert_eq!(entry.data.len(), len);
            largest_stored = len;
        } else {
            assert_eq!((outcome, entry.data), (PutOutcome::Substituted(entry.version), vec![1]));
        }
    }
    // A slot has 82 bytes beside the record's, so this is the first that the store kept back.
    let item = vec![0; largest_stored + 82 + 1];
    let set = format!("ms users:larder:e:k {}\r\n", item.len());
    let reply = server.query([set.as_bytes(), &item, b"\r\n"].concat());
    assert!(String::from_utf8(reply).unwrap().contains("too large"));
}

#[tokio::test]
#[ignore = "needs memcached; run scripts/test"]
async fn an_address_that_leads_elsewhere_is_followed_though_the_old_server_answers() {
    let [old, new] = [(); 2].map(|()| Memcached::start());
    let proxy = Proxy::start(&old.address());
    let store = MemcachedStore::connect([proxy.address()]).await.unwrap();
    proxy.redirect(&new.address());
    assert!(claim(&store, "k").await.unwrap().lease.is_some());
    assert!(claim(&store, "k").await.unwrap().lease.is_none());

    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(15)).await;
    tokio::time::resume();
    let moved = async { while claim(&store, "k").await.unwrap().lease.is_none() {} };
    timeout(Duration::from_secs(9), moved).await.unwrap();
    assert!(new.stat("curr_items") > 0);
}
