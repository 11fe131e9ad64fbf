#![doc = include_str!("../README.md")]

#[cfg(unix)]
mod bursts;
#[cfg(unix)]
mod hot_key;
#[cfg(unix)]
mod large;
#[cfg(unix)]
mod outage;
#[cfg(unix)]
mod process;
#[cfg(unix)]
mod servers;
#[cfg(unix)]
mod speed;
#[cfg(unix)]
mod trouble;
#[cfg(unix)]
mod writes;

#[cfg(not(unix))]
fn main() {
    eprintln!("Freezing a server needs Unix.");
    std::process::exit(1);
}

#[cfg(unix)]
fn main() -> anyhow::Result<()> {
    const TABLES: [&str; 7] =
        ["bursts", "speed", "trouble", "outage", "hot-key", "writes", "large"];
    let mut tables: Vec<_> = std::env::args().skip(1).collect();
    if tables.is_empty() {
        tables = TABLES.map(String::from).into();
    }
    let runtime = tokio::runtime::Runtime::new()?;
    for table in tables {
        // In a task, as a service's callers are.
        let task = match table.as_str() {
            "bursts" => runtime.spawn(bursts::print()),
            "speed" => runtime.spawn(speed::print()),
            "trouble" => runtime.spawn(trouble::print()),
            "outage" => runtime.spawn(outage::print()),
            "hot-key" => runtime.spawn(hot_key::print()),
            "writes" => runtime.spawn(writes::print()),
            "large" => runtime.spawn(large::print()),
            _ => anyhow::bail!("there is no table '{table}'; try {}", TABLES.join(", ")),
        };
        runtime.block_on(task)??;
        println!();
    }
    Ok(())
}
