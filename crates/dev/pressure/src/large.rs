use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use larder::Cache;
use larder_test_servers::Proxy;
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::process::Process;
use crate::servers::{Route, Server};

const MEGABYTE: usize = 1_000_000;
const KEYS: u32 = 1_000;
const PROCESSES: usize = 8;
const TTL: Duration = Duration::from_secs(2);
const LOAD: Duration = Duration::from_secs(1);
const VERSIONS: u8 = 4;

/// Values of 1 MB: a burst of stored ones over a slow network, and one that a fleet keeps fresh.
pub(crate) async fn print() -> Result<()> {
    println!("| {KEYS} stored values of 1 MB at once | Mbit/s | Loads | Timeouts | Time |");
    println!("|---|--:|--:|--:|--:|");
    for server in Server::each() {
        let writer = Process::new(server.at(Duration::ZERO).shared().await?, MEGABYTE)?;
        writer.burst(0..KEYS).await?;
        drop(writer);
        for megabits in [1_000, 100] {
            let proxy = Proxy::start(&server.address());
            proxy.limit_bandwidth(megabits * 125_000);
            let route = Route { server: &server, proxy: Some(proxy) };
            let (reader, began) = (Process::new(route.shared().await?, MEGABYTE)?, Instant::now());
            reader.burst(0..KEYS).await?;
            let (loads, errors, time) =
                (reader.loads(), reader.errors(), began.elapsed().as_secs());
            println!("| {} | {megabits} | {loads} | {errors} | {time} s |", server.name());
        }
    }
    println!(
        "\n| {PROCESSES} processes keep a value of 1 MB fresh | MB for each version: down | up |"
    );
    println!("|---|--:|--:|");
    for server in Server::each() {
        let [down, up] = keep_fresh(&server).await?.map(|it| it as f64 / 1e6 / f64::from(VERSIONS));
        println!("| {} | {down:.1} | {up:.1} |", server.name());
    }
    Ok(())
}

/// The bytes that cross each way from when all have the first version, until all have the last.
async fn keep_fresh(server: &Server) -> Result<[u64; 2]> {
    let route = Route { server, proxy: Some(Proxy::start(&server.address())) };
    let moved = || route.proxy.as_ref().map_or([0; 2], |it| [it.reply_bytes(), it.request_bytes()]);
    let mut caches = Vec::new();
    for _ in 0..PROCESSES {
        let builder = Cache::stale_while_revalidate().ttl(TTL).stale_for(TTL * 100);
        let loader = |_: u32, load: larder::Load<u32, (u8, Arc<str>), String>| async move {
            let version = load.previous().map_or(0, |(version, _)| version + 1);
            sleep(LOAD).await;
            Ok((version, Arc::from("x".repeat(MEGABYTE - 1_000))))
        };
        caches.push(builder.shared(route.shared().await?).build_with_context(loader)?);
    }
    let mut counts = Vec::new();
    for wanted in [0, VERSIONS] {
        let mut readers = JoinSet::<Result<()>>::new();
        for cache in caches.clone() {
            readers.spawn(async move {
                while cache.get(&0).await.map_err(|it| anyhow::anyhow!("{it}"))?.0 < wanted {
                    sleep(Duration::from_millis(5)).await;
                }
                Ok(())
            });
        }
        readers.join_all().await.into_iter().collect::<Result<()>>()?;
        counts.push(moved());
    }
    Ok([0, 1].map(|way| counts[1][way] - counts[0][way]))
}
