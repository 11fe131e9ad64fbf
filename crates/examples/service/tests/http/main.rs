//! The service as a client sees it, on a loopback port and a database in a temporary folder.

mod instance;

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use larder_test_servers::Redis;
use serde_json::{Value, json};
use tempfile::tempdir;

use crate::instance::{Instance, eventually};

const MINUTE: Duration = Duration::from_secs(60);

fn tea(price_cents: u32) -> Value {
    json!({ "name": "Tea", "price_cents": price_cents })
}

#[tokio::test]
async fn a_read_sees_the_write_before_it() {
    let folder = tempdir().unwrap();
    let shop = Instance::start(&folder, None).await;
    assert_eq!(shop.get("/products/1").await, (404, "there is no product 1".into()));
    for price in [350, 400] {
        assert_eq!(shop.put(1, &tea(price)).await, 204);
        assert_eq!(shop.json("/products/1").await, tea(price));
    }
    assert_eq!(shop.delete(1).await, 204);
    assert_eq!(shop.get("/products/1").await.0, 404);
}

#[tokio::test]
async fn a_name_is_kept_as_it_was_written() {
    let folder = tempdir().unwrap();
    let shop = Instance::start(&folder, None).await;
    let product = json!({ "name": "Baker's \"thé\"); -- 100%?\n", "price_cents": u32::MAX });
    assert_eq!(shop.put(u32::MAX, &product).await, 204);
    assert_eq!(shop.json("/products/4294967295").await, product);
}

#[tokio::test]
async fn a_batch_loads_what_is_missing_in_one_query_and_the_metrics_show_it() {
    let folder = tempdir().unwrap();
    let shop = Instance::start(&folder, None).await;
    for id in 1..=3 {
        shop.put(id, &tea(id)).await;
    }
    shop.json("/products/1").await;
    let batch = shop.json("/products?ids=3,1,9,2").await;
    assert_eq!(batch, json!({ "1": tea(1), "2": tea(2), "3": tea(3) }));
    assert_eq!(shop.get("/products/9").await.0, 404);

    for (counter, count) in [("hits", 2), ("misses", 4), ("loads", 2), ("loaded_keys", 4)] {
        let line = format!(r#"larder_{counter}_total{{cache="products"}} {count}"#);
        eventually(&line, async || shop.get("/metrics").await.1.lines().any(|l| l == line)).await;
    }
}

#[tokio::test]
async fn old_values_are_served_for_an_hour_after_the_database_stops() {
    let folder = tempdir().unwrap();
    let shop = Instance::start(&folder, None).await;
    shop.put(1, &tea(350)).await;
    shop.put(2, &tea(400)).await;
    shop.json("/products/1").await;

    shop.database.close().await;
    assert_eq!(shop.get("/products/2").await.0, 503);
    assert_eq!(shop.put(1, &tea(999)).await, 503);
    for _ in 0..3 {
        shop.clock.advance(MINUTE);
        assert_eq!(shop.json("/products/1").await, tea(350));
        shop.clock.advance(19 * MINUTE);
        assert_eq!(shop.json("/products?ids=1").await, json!({ "1": tea(350) }));
    }
    shop.clock.advance(MINUTE);
    assert_eq!(
        shop.get("/products/1").await,
        (503, "the catalogue cannot be read just now".into())
    );
}

#[tokio::test]
async fn a_write_that_the_cache_never_heard_of_shows_after_one_stale_read() {
    let folder = tempdir().unwrap();
    let (shop, other) =
        (Instance::start(&folder, None).await, Instance::start(&folder, None).await);
    shop.put(1, &tea(350)).await;
    shop.json("/products/1").await;
    other.put(1, &tea(400)).await;

    shop.clock.advance(MINUTE);
    assert_eq!(shop.json("/products/1").await, tea(350));
    eventually("the refresh", async || shop.json("/products/1").await == tea(400)).await;
}

#[tokio::test]
async fn a_bad_request_is_told_what_is_wrong() {
    let folder = tempdir().unwrap();
    let shop = Instance::start(&folder, None).await;
    let too_many = format!("/products?ids={}", "1,".repeat(1_001));
    for (path, cause) in [
        ("/products?ids=1,two", r#""two""#),
        ("/products", "ids"),
        ("/products/-1", "-1"),
        (&too_many, "at most 1000"),
    ] {
        let (status, body) = shop.get(path).await;
        assert!(status == 400 && body.contains(cause), "{status} {body}");
    }
    assert_eq!(shop.put(1, &json!({ "name": "Tea", "price_cents": -1 })).await, 422);
    assert_eq!(shop.json("/products?ids=").await, json!({}));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn shutting_down_finishes_a_request_that_has_begun() {
    let folder = tempdir().unwrap();
    let shop = Instance::start(&folder, None).await;
    let (address, body) = (shop.address, tea(350).to_string());
    let mut client = TcpStream::connect(address).unwrap();
    client.set_read_timeout(Some(MINUTE)).unwrap();
    let lines = BufReader::new(client.try_clone().unwrap()).lines().map(Result::unwrap);
    let mut statuses = lines.filter(|line| line.starts_with("HTTP/"));

    // The interim response shows that the handler is waiting for the body.
    let head = "PUT /products/1 HTTP/1.1\r\nhost: shop\r\ncontent-type: application/json";
    write!(client, "{head}\r\ncontent-length: {}\r\nexpect: 100-continue\r\n\r\n", body.len())
        .unwrap();
    assert_eq!(statuses.next().unwrap(), "HTTP/1.1 100 Continue");
    let stopped = shop.stop();
    eventually("the port to close", async || TcpStream::connect(address).is_err()).await;

    client.write_all(body.as_bytes()).unwrap();
    assert_eq!(statuses.next().unwrap(), "HTTP/1.1 204 No Content");
    stopped.await.unwrap().unwrap();
    assert_eq!(Instance::start(&folder, None).await.json("/products/1").await, tea(350));
}

#[tokio::test]
#[ignore = "needs redis-server; run scripts/test"]
async fn two_instances_on_one_redis_share_values_and_invalidations() {
    let (folder, redis) = (tempdir().unwrap(), Redis::start());
    let first = Instance::start(&folder, Some(redis.url())).await;
    let second = Instance::start(&folder, Some(redis.url())).await;
    first.put(1, &tea(350)).await;
    assert_eq!(second.json("/products/1").await, tea(350));
    first.put(1, &tea(400)).await;
    eventually("the invalidation", async || second.json("/products/1").await == tea(400)).await;

    // Without its database, the second can only have this product from Redis.
    second.database.close().await;
    first.put(2, &tea(500)).await;
    first.json("/products/2").await;
    assert_eq!(second.json("/products/2").await, tea(500));
}

#[tokio::test]
#[ignore = "needs redis-server; run scripts/test"]
async fn a_product_outlasts_an_outage_of_both_redis_and_the_database() {
    let (folder, mut redis) = (tempdir().unwrap(), Redis::start());
    let instance = Instance::start(&folder, Some(redis.url())).await;
    instance.put(1, &tea(350)).await;
    assert_eq!(instance.json("/products/1").await, tea(350));

    redis.stop();
    instance.database.close().await;
    instance.clock.advance(Duration::from_secs(120));
    assert_eq!(instance.json("/products/1").await, tea(350));
}
