use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use larder::Cache;
use tokio::task::JoinSet;
use tokio::time::interval;

use crate::process::Process;
use crate::servers::Server;

const DISTANCE: Duration = Duration::from_millis(5);
const STEP: Duration = Duration::from_millis(1);
const WRITES_OF_A_STEP: u32 = 5;
const STEPS_OF_A_PART: u32 = 15_000;
const PARTS: u32 = 4;

#[derive(Clone, Copy)]
enum Target {
    OneKey,
    ManyKeys,
    Tags,
}

/// 5,000 invalidations a second, from three processes, for a minute.
pub(crate) async fn print() -> Result<()> {
    println!(
        "| 5,000 invalidations a second | Of | Slowest call in each 15 s, ms | Traffic, kB/s | Items |"
    );
    println!("|---|---|---|---|--:|");
    let targets = [(Target::OneKey, "one key"), (Target::ManyKeys, "keys"), (Target::Tags, "tags")];
    for mut server in Server::each() {
        for (target, name) in targets {
            server.restart();
            let (slowest, traffic) = write_steadily(&server, target).await?;
            let [slowest, traffic] = [slowest, traffic].map(|parts| parts.join(", "));
            println!("| {} | {name} | {slowest} | {traffic} | {} |", server.name(), server.items());
        }
    }
    Ok(())
}

/// The slowest call and the traffic, in each part of the time.
async fn write_steadily(server: &Server, target: Target) -> Result<(Vec<String>, Vec<String>)> {
    let route = server.at(DISTANCE);
    let proxy = route.proxy.as_ref().context("a distant server has a proxy")?;
    let mut processes = Vec::new();
    for _ in 0..3 {
        processes.push(Process::new(route.shared().await?, 100)?);
    }
    // With no load, the name would have no log to append to.
    processes[0].burst(0..1).await?;
    let (mut steps, mut numbers) = (interval(STEP), 0..);
    let (mut slowest, mut traffic) = (Vec::new(), Vec::new());
    for _ in 0..PARTS {
        let moved = || proxy.request_bytes() + proxy.reply_bytes();
        let (before, began, mut writes) = (moved(), Instant::now(), JoinSet::new());
        for _ in 0..STEPS_OF_A_PART {
            steps.tick().await;
            for number in numbers.by_ref().take(WRITES_OF_A_STEP as usize) {
                let cache = processes[number as usize % processes.len()].cache.clone();
                writes.spawn(write(cache, target, number));
            }
        }
        traffic.push(format!(
            "{:.0}",
            (moved() - before) as f64 / 1e3 / began.elapsed().as_secs_f64()
        ));
        let times = writes.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
        slowest.push(times.iter().max().map_or(0, Duration::as_millis).to_string());
    }
    Ok((slowest, traffic))
}

async fn write(
    cache: Cache<u32, std::sync::Arc<str>, String>,
    target: Target,
    number: u32,
) -> Result<Duration> {
    let began = Instant::now();
    match target {
        Target::OneKey => _ = cache.invalidate(&0).await?,
        Target::ManyKeys => _ = cache.invalidate(&number).await?,
        Target::Tags => cache.invalidate_tag(number.to_string()).await?,
    }
    Ok(began.elapsed())
}
