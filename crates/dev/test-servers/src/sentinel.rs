use std::collections::HashMap;
use std::ptr;

use crate::port::Port;
use crate::process::wait_until;
use crate::single::{Redis, RedisOptions};

/// A Redis master and its replicas, watched by sentinels.
#[derive(Debug)]
pub struct Sentinel {
    sentinels: Vec<Redis>,
    servers: Vec<Redis>,
}

impl Sentinel {
    /// The name under which the sentinel knows the master.
    pub const SERVICE: &str = "larder";

    /// Starts a master, a replica and a sentinel, with the default options.
    pub fn start() -> Self {
        Self::start_with(RedisOptions::new())
    }

    /// Starts the three and waits until a failover is possible. The sentinel itself has no password.
    pub fn start_with(options: RedisOptions) -> Self {
        Self::start_group(options, 1, 1)
    }

    /// As [`start_with`](Self::start_with), with so many replicas and sentinels.
    pub fn start_group(options: RedisOptions, replicas: usize, sentinels: usize) -> Self {
        let options = options.line("repl-diskless-sync-delay 0");
        let mut servers = vec![Redis::start_with(options.clone())];
        let options = options.line(format!("replicaof 127.0.0.1 {}", servers[0].port));
        servers.extend((0..replicas).map(|_| Redis::start_with(options.clone())));
        // A sentinel that misses a replica at its first look takes ten seconds to look again.
        wait_until("the replicas have synchronised", || servers[1..].iter().all(is_in_sync));

        let (master, quorum) = (&servers[0], sentinels / 2 + 1);
        let service = Self::SERVICE;
        let mut watch = RedisOptions::new()
            .line(format!("sentinel monitor {service} 127.0.0.1 {} {quorum}", master.port))
            .line(format!("sentinel down-after-milliseconds {service} 2000"))
            .line(format!("sentinel failover-timeout {service} 5000"));
        if let Some(password) = master.password() {
            watch = watch.line(format!("sentinel auth-pass {service} {password:?}"));
        }
        let launch = |_| Redis::launch(watch.clone(), Port::reserve(), &["--sentinel"]);
        let group = Self { sentinels: (0..sentinels).map(launch).collect(), servers };
        wait_until("the sentinels know each other", || {
            group.sentinels.iter().all(|it| listed(it, "SENTINELS").len() == sentinels - 1)
        });
        group.wait_for_replica();
        group
    }

    /// A `redis+sentinel://` URL for the service, which names every sentinel.
    pub fn url(&self) -> String {
        let addresses: Vec<_> = self.sentinels.iter().map(Redis::address).collect();
        let (credentials, address) = (self.servers[0].credentials(), addresses.join(","));
        format!("redis+sentinel://{credentials}{address}/{}", Self::SERVICE)
    }

    /// The last sentinel, which is the one that is asked here.
    pub fn sentinel(&self) -> &Redis {
        self.sentinels.last().expect("there is a sentinel")
    }

    /// One sentinel, to stop or pause.
    pub fn sentinel_mut(&mut self, index: usize) -> &mut Redis {
        &mut self.sentinels[index]
    }

    /// The server that the sentinel now names as master.
    pub fn master(&self) -> &Redis {
        &self.servers[self.master_index()]
    }

    /// Promotes a replica, and returns once the sentinel names it.
    ///
    /// As in production, the old master goes on taking writes until the sentinel demotes it, about
    /// ten seconds later. Another failover waits for that.
    pub fn fail_over(&self) {
        let old = self.wait_for_replica();
        wait_until("the sentinel begins a failover", || {
            self.sentinel().try_query::<()>(&["SENTINEL", "FAILOVER", Self::SERVICE]).is_ok()
        });
        wait_until("the replica is promoted", || self.master_index() != old);
    }

    /// Kills the master, and returns once the sentinel has promoted the replica. The old master
    /// then starts again, to become the replica.
    pub fn kill_master(&mut self) {
        let old = self.wait_for_replica();
        self.replace(old);
    }

    /// As [`kill_master`](Self::kill_master), and the replicas lose what `last_writes` writes.
    pub fn kill_master_after(&mut self, last_writes: impl FnOnce()) {
        let old = self.wait_for_replica();
        self.servers[old].starve_replicas();
        last_writes();
        self.replace(old);
    }

    fn replace(&mut self, old: usize) {
        self.servers[old].stop();
        wait_until("a replica is promoted", || self.master_index() != old);
        self.servers[old].restart();
    }

    /// Waits until any replica could take over, and returns the master's index.
    fn wait_for_replica(&self) -> usize {
        let master = self.master_index();
        let replicas = || self.servers.iter().filter(|it| !ptr::eq(*it, &self.servers[master]));
        let sees_them = |sentinel| {
            let is_linked = |replica: &&Listing| replica["master-link-status"] == "ok";
            listed(sentinel, "REPLICAS").iter().filter(is_linked).count() >= replicas().count()
        };
        wait_until("the sentinel has a replica to promote", || {
            sees_them(self.sentinel()) && replicas().all(is_in_sync)
        });
        replicas().for_each(|replica| self.servers[master].wait_for(replica));
        master
    }

    fn master_index(&self) -> usize {
        let (_, port): (String, String) =
            self.sentinel().query(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::SERVICE]);
        let named = self.servers.iter().position(|server| server.port.to_string() == port);
        named.expect("the sentinel names one of its servers")
    }
}

type Listing = HashMap<String, String>;

fn listed(sentinel: &Redis, kind: &str) -> Vec<Listing> {
    sentinel.query(&["SENTINEL", kind, Sentinel::SERVICE])
}

fn is_in_sync(replica: &Redis) -> bool {
    replica.reports(&["INFO", "replication"], "master_link_status:up")
}
