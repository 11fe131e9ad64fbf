use std::time::{Duration, Instant};

use anyhow::Result;
use larder::{Cache, Load};
use tokio::task::JoinSet;
use tokio::time::{interval, sleep};

use crate::servers::Server;

const LOAD: Duration = Duration::from_millis(200);
const READ_EVERY: Duration = Duration::from_millis(10);
const READS_FOR_EACH_WRITE: u32 = 5;
const READS: u32 = 1_000;

/// Two processes read a key whose load takes longer than it stays unwritten.
pub(crate) async fn print() -> Result<()> {
    println!("| A load of 200 ms, invalidated every 50 ms | By | Slowest read | Errors |");
    println!("|---|---|--:|--:|");
    for server in Server::each() {
        let route = server.at(Duration::ZERO);
        for (key, by) in [(1, "key"), (2, "tag")] {
            let mut caches = Vec::new();
            for _ in 0..2 {
                let builder = Cache::pull_through().shared(route.shared().await?);
                caches.push(builder.build_with_context(load)?);
            }
            let (mut reads, mut steps) = (JoinSet::new(), interval(READ_EVERY));
            for step in 0..READS {
                steps.tick().await;
                match (step % READS_FOR_EACH_WRITE, by) {
                    (0, "key") => _ = caches[0].invalidate(&key).await?,
                    (0, _) => caches[0].invalidate_tag("hot").await?,
                    _ => {}
                }
                for cache in caches.clone() {
                    let began = Instant::now();
                    reads.spawn(async move { cache.get(&key).await.map(|()| began.elapsed()) });
                }
            }
            let reads = reads.join_all().await;
            let slowest = reads.iter().flatten().max().copied().unwrap_or_default();
            let errors = reads.iter().filter(|read| read.is_err()).count();
            println!("| {} | {by} | {} ms | {errors} |", server.name(), slowest.as_millis());
        }
    }
    Ok(())
}

async fn load(_: u32, load: Load<u32, (), String>) -> Result<(), String> {
    load.tag("hot");
    sleep(LOAD).await;
    Ok(())
}
