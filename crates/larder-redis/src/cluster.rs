//! The nodes of a Cluster, as one runtime knows them.
//!
//! The `redis` crate's Cluster client sends a command again when a connection breaks under it,
//! which can undo another process's removal, and it has one state of health for all nodes. So each
//! node has a connection of its own here.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use larder_store::StoreError;
use rand::seq::SliceRandom;
use redis::cluster::ClusterClient;
use redis::{ConnectionAddr, ConnectionInfo, from_redis_value};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::attempt::{Attempt, Joined};
use crate::dialer::{Dialer, Target};
use crate::directory::Directory;
use crate::endpoint;
use crate::node::Node;
use crate::probe;
use crate::slots::{Address, Host, Member, Redirect, SlotMap};
use crate::stagger::first_to_answer;

/// How often the slots are read while a node fails, since a replica may take its place.
const REFRESH_IN_TROUBLE: Duration = Duration::from_millis(500);
/// How often they are read for a subscription. Its node may have left the Cluster, and its cache
/// must hear of a failover even if it makes no call.
const REFRESH_WHILE_SUBSCRIBED: Duration = Duration::from_secs(1);
const REFRESH_OTHERWISE: Duration = Duration::from_secs(10);

pub(crate) type Masters = Arc<SlotMap<Arc<Node>>>;

pub(crate) struct Cluster {
    /// At least one. The first has the settings for every node.
    seeds: Vec<ConnectionInfo>,
    client: Option<Box<ClusterClient>>,
    dialer: Arc<Dialer>,
    directory: Arc<Directory>,
    masters: watch::Sender<Option<Masters>>,
    /// The masters, and the other nodes that were named since the slots were last read.
    nodes: Mutex<Vec<Arc<Node>>>,
    refresh: Attempt<Masters>,
}

impl Cluster {
    pub(crate) fn new(
        seeds: Vec<ConnectionInfo>,
        client: Option<Box<ClusterClient>>,
        dialer: &Arc<Dialer>,
        directory: &Arc<Directory>,
    ) -> Arc<Self> {
        Arc::new(Self {
            seeds,
            client,
            dialer: Arc::clone(dialer),
            directory: Arc::clone(directory),
            masters: watch::Sender::new(None),
            nodes: Mutex::default(),
            refresh: Attempt::new(),
        })
    }

    pub(crate) async fn masters(self: &Arc<Self>) -> Result<Masters, StoreError> {
        match self.known_masters() {
            Some(masters) => Ok(masters),
            None => self.refresh().await,
        }
    }

    /// The node to which `from` has redirected a command for `key`.
    pub(crate) async fn follow(
        self: &Arc<Self>,
        from: &Node,
        key: &str,
        Redirect { to, is_ask }: Redirect,
    ) -> Result<Arc<Node>, StoreError> {
        if !is_ask {
            let refreshed = self.refresh();
            if to.host == Host::Unknown {
                return Ok(Arc::clone(refreshed.await?.owner(key)));
            }
        }
        Ok(self.node(self.locate(to, from)))
    }

    /// Resolves once `node` is a master no more.
    pub(crate) fn departure(&self, node: &Arc<Node>) -> impl Future<Output = ()> + use<> {
        let (mut masters, node) = (self.masters.subscribe(), Arc::clone(node));
        async move {
            let has_it = |masters: &Masters| masters.owners().any(|one| Arc::ptr_eq(one, &node));
            let _ = masters.wait_for(|masters| !masters.as_ref().is_some_and(has_it)).await;
        }
    }

    pub(crate) fn refresh(self: &Arc<Self>) -> Joined<Masters> {
        self.refresh.join_or(|| Arc::clone(self).update().boxed())
    }

    async fn update(self: Arc<Self>) -> Result<Masters, StoreError> {
        let known = self.known_masters();
        let mut informants = known.as_ref().map(shuffled).unwrap_or_default();
        let behind_client = known.clone().filter(is_behind_client);
        let client = self.client.clone().map(|client| {
            Node::new(Target::ClusterClient(client, self.seeds[0].clone()), &self.dialer)
        });
        if behind_client.is_none() {
            let seeds = self.seeds.iter().map(|seed| seed.addr().clone());
            for node in self.dialer.members.addresses().into_iter().chain(seeds) {
                let node = self.node(node);
                if !informants.iter().any(|other| Arc::ptr_eq(other, &node)) {
                    informants.push(node);
                }
            }
            informants.extend(client.clone());
        }

        let (slots, members) = first_to_answer(&informants, |node| self.read_slots(node)).await?;
        let promoted = self.dialer.members.update(members);
        let mut masters = behind_client
            .unwrap_or_else(|| Arc::new(slots.map(|address| self.node(address.clone()))));
        if let (None, Some(client)) = (&known, client)
            && let Err(error) = first_to_answer(&shuffled(&masters), Node::connection).await
        {
            client.connection().await?;
            tracing::warn!(
                %error,
                "the `node` client's settings reach no master, so calls go through the Cluster \
                 client, which fails as a whole"
            );
            masters = Arc::new(SlotMap::whole(client));
        }

        self.nodes().retain(|node| masters.owners().any(|master| Arc::ptr_eq(master, node)));
        self.directory.update(&masters.map(|node| node.target.to_string()));
        if self.masters.send_replace(Some(Arc::clone(&masters))).is_none() {
            tokio::spawn(keep_current(Arc::downgrade(&self)));
        }
        for address in promoted {
            // Behind the application's client, no master has a number of its own.
            let node = masters.owners().find(
                |node| matches!(&*node.target, Target::Server(info) if *info.addr() == address),
            );
            self.dialer
                .failovers
                .announce(node.map(|it| Directory::number(&it.target.to_string())));
        }
        Ok(masters)
    }

    async fn read_slots(
        &self,
        informant: &Arc<Node>,
    ) -> Result<(SlotMap<ConnectionAddr>, Vec<Member<ConnectionAddr>>), StoreError> {
        let reply = informant.ask(redis::cmd("CLUSTER").arg("SLOTS")).await?;
        let slots = reply.and_then(|reply| SlotMap::parse(&from_redis_value::<Vec<_>>(reply)?));
        let (slots, members) =
            slots.map_err(|e| probe::needed("CLUSTER SLOTS", &informant.target, &e))?;
        let locate = |address| self.locate(address, informant);
        let members = members.into_iter().map(|member| member.at(locate)).collect();
        Ok((slots.map(|address| locate(address.clone())), members))
    }

    /// Where the node is that `informant` has named. For an unknown host that is a guess, and a
    /// wrong node redirects.
    fn locate(&self, Address { host, port }: Address, informant: &Node) -> ConnectionAddr {
        let host = match host {
            Host::Named(host) => host,
            Host::Informants | Host::Unknown => {
                informant.target.address().and_then(endpoint::host).unwrap_or("localhost").into()
            }
        };
        endpoint::like(self.seeds[0].addr(), host, port)
    }

    fn node(&self, address: ConnectionAddr) -> Arc<Node> {
        let mut nodes = self.nodes();
        let known = nodes.iter().find(|node| node.target.address() == Some(&address)).cloned();
        known.unwrap_or_else(|| {
            let target = Target::Server(self.seeds[0].clone().set_addr(address));
            let node = Node::new(target, &self.dialer);
            nodes.push(Arc::clone(&node));
            node
        })
    }

    pub(crate) fn known_masters(&self) -> Option<Masters> {
        self.masters.borrow().clone()
    }

    fn nodes(&self) -> MutexGuard<'_, Vec<Arc<Node>>> {
        self.nodes.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn is_behind_client(masters: &Masters) -> bool {
    masters.owners().any(|node| matches!(*node.target, Target::ClusterClient(..)))
}

/// Each master once, in a random order with those that are failing last.
pub(crate) fn shuffled(masters: &Masters) -> Vec<Arc<Node>> {
    let mut nodes: Vec<_> = masters.owners().cloned().collect();
    nodes.sort_by_key(Arc::as_ptr);
    nodes.dedup_by_key(|node| Arc::as_ptr(node));
    nodes.shuffle(&mut rand::rng());
    nodes.sort_by_cached_key(|node| node.is_failing());
    nodes
}

async fn keep_current(cluster: Weak<Cluster>) {
    let mut refreshed = Instant::now();
    loop {
        sleep(REFRESH_IN_TROUBLE).await;
        let Some(cluster) = cluster.upgrade() else { return };
        let is_in_trouble = cluster.nodes().iter().any(|node| node.is_failing());
        let is_subscribed = cluster.masters.receiver_count() > 0;
        let period = if is_subscribed { REFRESH_WHILE_SUBSCRIBED } else { REFRESH_OTHERWISE };
        if is_in_trouble || refreshed.elapsed() >= period {
            // Callers hear of a node's failure from the node itself.
            let _ = cluster.refresh().await;
            refreshed = Instant::now();
        }
    }
}
