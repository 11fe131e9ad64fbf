use std::collections::BTreeMap;

use crate::port::Port;
use crate::process::wait_until;
use crate::single::{Redis, RedisOptions};

const SLOTS: usize = 16384;
const NODES: usize = 3;

/// A Redis Cluster of three masters, each with a third of the slots.
#[derive(Debug)]
pub struct Cluster {
    nodes: [Redis; NODES],
    owners: Vec<usize>,
    options: RedisOptions,
    /// Kept so that the ports stay reserved.
    buses: Vec<Port>,
}

impl Cluster {
    /// Starts a cluster with the default options.
    pub fn start() -> Self {
        Self::start_with(RedisOptions::new())
    }

    /// Starts a cluster whose nodes have these options, and waits until it serves every slot.
    pub fn start_with(options: RedisOptions) -> Self {
        Self::start_each([(); NODES].map(|()| options.clone()))
    }

    /// As [`start_with`](Self::start_with), with options for each node. Replicas get the first's.
    pub fn start_each(each: [RedisOptions; NODES]) -> Self {
        let mut buses = Vec::new();
        let nodes = each.each_ref().map(|options| start_node(options, &mut buses));
        let [options, ..] = each;
        let mut owners = Vec::new();
        for (index, node) in nodes.iter().enumerate() {
            let (first, end) = (owners.len(), SLOTS * (index + 1) / NODES);
            owners.resize(end, index);
            let mut add = vec!["CLUSTER".to_owned(), "ADDSLOTS".to_owned()];
            add.extend((first..end).map(|slot| slot.to_string()));
            node.query::<()>(&add);
            node.query::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
        }
        for (index, node) in nodes.iter().enumerate() {
            let port = nodes[(index + 1) % NODES].port.to_string();
            node.query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &port]);
        }
        let cluster = Self { nodes, owners, options, buses };
        cluster.wait_until_ready();
        cluster
    }

    /// A `redis+cluster://` URL that names every node.
    pub fn url(&self) -> String {
        let addresses = self.nodes.each_ref().map(Redis::address).join(",");
        format!("redis+cluster://{}{addresses}", self.nodes[0].credentials())
    }

    /// The nodes.
    pub fn nodes(&self) -> &[Redis] {
        &self.nodes
    }

    /// One node, to stop or restart. It keeps its slots.
    pub fn node_mut(&mut self, index: usize) -> &mut Redis {
        &mut self.nodes[index]
    }

    /// Starts a replica of one node, and waits until it has that node's data and could take over.
    pub fn add_replica(&mut self, index: usize) -> Redis {
        // A node refuses its vote to a replica that knows an older epoch for those slots.
        self.wait_for_epochs();
        let replica = start_node(&self.options, &mut self.buses);
        let master: String = self.nodes[index].query(&["CLUSTER", "MYID"]);
        self.nodes[index].query::<()>(&["CONFIG", "SET", "repl-diskless-sync-delay", "0"]);
        for node in &self.nodes {
            replica.query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &node.port.to_string()]);
        }
        wait_until("the replica knows its master", || {
            replica.try_query::<()>(&["CLUSTER", "REPLICATE", &master]).is_ok()
        });
        wait_until("the replica has synchronised, and all know it", || {
            replica.reports(&["INFO", "replication"], "master_link_status:up")
                && self.nodes.iter().all(|node| node.reports(&["CLUSTER", "NODES"], "slave"))
        });
        replica
    }

    /// Gives a node's slots, without their keys, to the next, and takes it out of the cluster as
    /// `redis-cli --cluster del-node` does. It goes on running.
    pub fn remove_node(&mut self, index: usize) {
        let (node, heir) = (&self.nodes[index], (index + 1) % NODES);
        let slots: Vec<_> = (0..SLOTS).filter(|slot| self.owners[*slot] == index).collect();
        let mut take = redis::pipe();
        take.atomic().cmd("CLUSTER").arg("DELSLOTS").arg(&slots);
        take.cmd("CLUSTER").arg("ADDSLOTS").arg(&slots).cmd("CLUSTER").arg("BUMPEPOCH");
        self.wait_for_epochs();
        self.nodes[heir].connect().and_then(|mut it| take.exec(&mut it)).expect("the slots move");
        slots.into_iter().for_each(|slot| self.owners[slot] = heir);

        let id: String = node.query(&["CLUSTER", "MYID"]);
        wait_until("the node has no slots", || {
            let is_empty = |row: &str| !row.starts_with(&id) || row.ends_with("connected");
            let knows =
                |it: &Redis| it.query::<String>(&["CLUSTER", "NODES"]).lines().all(is_empty);
            self.nodes.iter().all(knows)
        });
        for other in (1..NODES).map(|offset| &self.nodes[(index + offset) % NODES]) {
            wait_until("it is up", || other.reports(&["CLUSTER", "INFO"], "cluster_state:ok"));
            other.query::<()>(&["CLUSTER", "FORGET", &id]);
        }
        node.query::<()>(&["CLUSTER", "RESET", "SOFT"]);
    }

    /// Waits until every node says that the cluster is up.
    pub fn wait_until_ready(&self) {
        let ready = |node: &Redis| node.reports(&["CLUSTER", "INFO"], "cluster_state:ok");
        wait_until("the cluster is up", || self.nodes.iter().all(ready));
    }

    /// The slot of a Redis key.
    pub fn slot_of(&self, key: &str) -> u16 {
        self.nodes[0].query(&["CLUSTER", "KEYSLOT", key])
    }

    /// Moves a slot and its keys to the next node.
    pub fn move_slot(&mut self, slot: u16) {
        self.begin_move(slot);
        self.finish_move(slot);
    }

    /// Moves a slot's keys to the next node but not yet the slot, so that clients are told `ASK`.
    pub fn begin_move(&self, slot: u16) {
        let (from, to) = self.route(slot);
        set_slot(to, slot, "IMPORTING", from);
        set_slot(from, slot, "MIGRATING", to);
        let port = to.port.to_string();
        let mut migrate = vec!["MIGRATE", "127.0.0.1", &port, "", "0", "5000"];
        migrate.extend(to.password().into_iter().flat_map(|password| ["AUTH", password]));
        let keys: Vec<String> =
            from.query(&["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), "1000000"]);
        for key in &keys {
            from.query::<()>(&[&migrate[..], &["KEYS", key]].concat());
        }
    }

    /// Ends what [`begin_move`](Self::begin_move) began, so that clients are told `MOVED`.
    pub fn finish_move(&mut self, slot: u16) {
        let owner = (self.owners[usize::from(slot)] + 1) % NODES;
        self.owners[usize::from(slot)] = owner;
        self.wait_for_epochs();
        // The new owner must know first, or two nodes would send clients to each other.
        for offset in 0..NODES {
            set_slot(&self.nodes[(owner + offset) % NODES], slot, "NODE", &self.nodes[owner]);
        }
    }

    /// A slot's new owner takes an epoch above all that it knows of. If it has missed one, the old
    /// owner's last claim can win there, and the two then name each other as the owner for good.
    fn wait_for_epochs(&self) {
        wait_until("the nodes know each other's epochs", || {
            let [first, rest @ ..] = self.nodes.each_ref().map(epochs);
            rest.iter().all(|known| *known == first)
        });
    }

    fn route(&self, slot: u16) -> (&Redis, &Redis) {
        let owner = self.owners[usize::from(slot)];
        (&self.nodes[owner], &self.nodes[(owner + 1) % NODES])
    }
}

fn start_node(options: &RedisOptions, buses: &mut Vec<Port>) -> Redis {
    let (port, bus) = Port::reserve_with_bus();
    buses.push(bus);
    Redis::launch(options.clone().line("cluster-enabled yes"), port, &[])
}

/// The configuration epoch of each master, by its id, as `node` knows them.
fn epochs(node: &Redis) -> BTreeMap<String, String> {
    let report: String = node.query(&["CLUSTER", "NODES"]);
    let rows = report.lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let masters = rows.filter(|row| row[2].contains("master"));
    masters.map(|row| (row[0].to_owned(), row[6].to_owned())).collect()
}

fn set_slot(node: &Redis, slot: u16, state: &str, other: &Redis) {
    let id: String = other.query(&["CLUSTER", "MYID"]);
    node.query::<()>(&["CLUSTER", "SETSLOT", &slot.to_string(), state, &id]);
}
