//! Sends each operation to the server that has its key, over one runtime's connections.

use std::io;
use std::sync::{Arc, PoisonError, RwLock};

use futures_util::future::{join_all, try_join_all};
use larder_lease::{Answer, Broadcast, Change, Meter, Op};
use larder_store::{StoreError, StoreErrorKind};
use redis::{ConnectionInfo, RedisError};

use crate::broadcast;
use crate::cluster::{Cluster, Masters, shuffled};
use crate::commands::Reply;
use crate::connection::Form;
use crate::dialer::{Dialer, Target};
use crate::directory::Directory;
use crate::error::store_error;
use crate::node::Node;
use crate::slots::Redirect;
use crate::topology::Topology;

/// How many redirections an operation follows. A slot that moves costs two at most.
const REDIRECTS: usize = 5;

/// An answer for each operation, or the error of a node that is of no use.
type Answers = Result<Vec<Answer>, StoreError>;

pub(crate) struct Router {
    pub(crate) dialer: Arc<Dialer>,
    directory: Arc<Directory>,
    layout: RwLock<Layout>,
}

#[derive(Clone)]
pub(crate) enum Layout {
    Single(Arc<Node>),
    Cluster(Arc<Cluster>),
}

impl Router {
    pub(crate) fn new(
        topology: &Topology,
        dialer: &Arc<Dialer>,
        directory: &Arc<Directory>,
    ) -> Self {
        #[cfg(feature = "tls")]
        topology.choose_crypto_provider();
        let layout = match topology.clone() {
            // Another runtime has found it to be a node of a Cluster, which it may since have left.
            Topology::Server(seed) if !dialer.members.addresses().is_empty() => {
                Layout::Cluster(Cluster::new(vec![*seed], None, dialer, directory))
            }
            Topology::Server(info) => Layout::Single(Node::new(Target::Server(*info), dialer)),
            Topology::Sentinel(group) => Layout::Single(Node::new(Target::Master(group), dialer)),
            Topology::Cluster { seeds, client } => {
                Layout::Cluster(Cluster::new(seeds, client, dialer, directory))
            }
        };
        Self {
            dialer: Arc::clone(dialer),
            directory: Arc::clone(directory),
            layout: RwLock::new(layout),
        }
    }

    /// The layout, once a single address has shown whether it is a node of a Cluster.
    pub(crate) async fn discover(&self) -> Result<Layout, StoreError> {
        if let Layout::Single(node) = self.layout() {
            node.connection().await?;
        }
        Ok(self.layout())
    }

    /// Connects to every server. A Cluster passes with nodes down, but not with one that is unfit.
    pub(crate) async fn connect(&self) -> Result<(), StoreError> {
        let Layout::Cluster(cluster) = self.discover().await? else { return Ok(()) };
        let masters = shuffled(&cluster.masters().await?);
        let connected = join_all(masters.iter().map(Node::connection)).await;
        let is_any_up = connected.iter().any(Result::is_ok);
        let mut errors = connected.into_iter().filter_map(Result::err);
        errors.find(|error| !(is_any_up && error.is_outage())).map_or(Ok(()), Err)
    }

    /// Finds out now whether the servers that took this store's writes are still the masters.
    pub(crate) async fn confirm_masters(&self) -> Result<(), StoreError> {
        match self.layout() {
            _ if !self.dialer.failovers.has_written() => Ok(()),
            Layout::Single(node) => self.dialer.open(&node.target).await.map(drop),
            Layout::Cluster(cluster) => {
                let (masters, ping) = (shuffled(&cluster.refresh().await?), redis::cmd("PING"));
                let up = masters.iter().filter(|node| !node.is_failing());
                try_join_all(up.map(|node| node.ask(&ping))).await.map(drop)
            }
        }
    }

    pub(crate) async fn run(&self, ops: &[Op<'_>]) -> Answers {
        if ops.iter().any(|op| matches!(op, Op::Change(_, Change { broadcast: Some(_), .. }))) {
            self.dialer.failovers.note_write();
        }
        let ops: Vec<_> = ops.iter().collect();
        let node = match self.layout() {
            Layout::Single(node) => node,
            Layout::Cluster(cluster) => {
                let masters = cluster.masters().await?;
                let mut owners = ops.iter().map(|op| masters.owner(op.key()));
                let Some(first) = owners.next() else { return Ok(Vec::new()) };
                if !owners.all(|owner| Arc::ptr_eq(owner, first)) {
                    return Ok(Box::pin(self.run_apart(&masters, &ops)).await);
                }
                Arc::clone(first)
            }
        };
        self.run_on(&node, &ops).await
    }

    pub(crate) fn meter(&self, key: &str) -> Option<Meter> {
        let connection = match self.layout() {
            Layout::Single(node) => node.current(),
            Layout::Cluster(cluster) => cluster.known_masters()?.owner(key).current(),
        };
        connection?.wire.meter().cloned()
    }

    /// For a call that was split by node before the slots were known, or before one moved.
    async fn run_apart(&self, masters: &Masters, ops: &[&Op<'_>]) -> Vec<Answer> {
        let mut calls = Vec::with_capacity(ops.len());
        for op in ops {
            calls.push(async move {
                let answers = self.run_on(masters.owner(op.key()), &[op]).await;
                answers.map_or_else(Answer::Failed, |mut answers| answers.remove(0))
            });
        }
        join_all(calls).await
    }

    async fn run_on(&self, node: &Arc<Node>, ops: &[&Op<'_>]) -> Answers {
        let replies = node.run(ops, Form::Plain).await?;
        let (mut answers, mut unsettled) = (Vec::with_capacity(ops.len()), Vec::new());
        for (at, reply) in replies.into_iter().enumerate() {
            answers.push(match reply {
                Ok(Reply::Answer(answer)) => answer,
                Err(error) => Answer::Failed(error),
                Ok(other) => {
                    unsettled.push(async move { (at, self.settle(node, ops[at], other).await) });
                    Answer::Missing
                }
            });
        }
        for (at, settled) in join_all(unsettled).await {
            answers[at] = settled.unwrap_or_else(Answer::Failed);
        }
        Ok(answers)
    }

    /// Goes on with an operation whose first reply was not its answer.
    async fn settle(
        &self,
        node: &Arc<Node>,
        op: &Op<'_>,
        mut reply: Reply,
    ) -> Result<Answer, StoreError> {
        let mut node = Arc::clone(node);
        let mut redirects = 0..REDIRECTS;
        loop {
            match reply {
                Reply::Answer(answer) => return Ok(answer),
                Reply::Unpublished { change, refusal } => {
                    let published = self.publish_apart(&node, op, &refusal).await;
                    let answer = change.map_err(|error| store_error(&node.target, &error))?;
                    return published.map(|()| answer);
                }
                Reply::Redirect(_) if redirects.next().is_none() => break,
                Reply::Redirect(redirect) => {
                    let form = if redirect.is_ask { Form::Asking } else { Form::Plain };
                    let cluster = self.cluster_of(&settings(&node).await?);
                    node = cluster.follow(&node, op.key(), redirect).await?;
                    reply = node.run(&[op], form).await?.remove(0)?;
                }
            }
        }
        let cause = format_args!("{}: the nodes keep redirecting to each other", node.target);
        Err(StoreError::new(StoreErrorKind::Unavailable, cause))
    }

    /// Where pub/sub is sharded, a script can publish only on channels of its own node. So the
    /// message that it could not send goes to the channel's node.
    async fn publish_apart(
        &self,
        writer: &Arc<Node>,
        op: &Op<'_>,
        refusal: &RedisError,
    ) -> Result<(), StoreError> {
        let Op::Change(_, Change { broadcast: Some(Broadcast { from, event }), .. }) = op else {
            return Ok(());
        };
        let channel = broadcast::channel(from, settings(writer).await?.redis_settings().db());
        let refused = |node: &Node, error: &RedisError| {
            let at = format!("PUBLISH to {channel} on {}", node.target);
            match store_error(&at, error) {
                outage if outage.is_outage() => outage,
                _ => StoreError::broadcast_refused(format_args!("{at}: {error}")),
            }
        };
        let Layout::Cluster(cluster) = self.layout() else { return Err(refused(writer, refusal)) };

        let mut publish = redis::cmd("PUBLISH");
        publish.arg(&channel).arg(broadcast::encode(from.member(), event));
        let mut node = Arc::clone(cluster.masters().await?.owner(&channel));
        if node.is_failing() {
            // Waiting for it would be held against the node that took the write.
            return Err(refused(&node, &io::Error::other("the channel's node is down").into()));
        }
        let mut reply = node.ask(&publish).await?;
        if let Some(redirect) = reply.as_ref().err().and_then(Redirect::of) {
            node = cluster.follow(&node, &channel, redirect).await?;
            reply = node.ask(&publish).await?;
        }
        reply.map(drop).map_err(|error| refused(&node, &error))
    }

    fn layout(&self) -> Layout {
        let layout = self.layout.read().unwrap_or_else(PoisonError::into_inner).clone();
        match &layout {
            Layout::Single(node) => match node.current() {
                Some(connection) if connection.identity.is_cluster_node => {
                    Layout::Cluster(self.cluster_of(&connection.endpoint.info))
                }
                _ => layout,
            },
            Layout::Cluster(_) => layout,
        }
    }

    /// The Cluster, which is known only from now on if `seed` was taken for a single server.
    fn cluster_of(&self, seed: &ConnectionInfo) -> Arc<Cluster> {
        let mut layout = self.layout.write().unwrap_or_else(PoisonError::into_inner);
        let cluster = match &*layout {
            Layout::Cluster(cluster) => Arc::clone(cluster),
            Layout::Single(_) => {
                Cluster::new(vec![seed.clone()], None, &self.dialer, &self.directory)
            }
        };
        *layout = Layout::Cluster(Arc::clone(&cluster));
        cluster
    }
}

async fn settings(node: &Arc<Node>) -> Result<ConnectionInfo, StoreError> {
    Ok(node.connection().await?.endpoint.info.clone())
}
