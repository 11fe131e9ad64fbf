//! One server, or one node of a Cluster, and the one connection that a runtime keeps to it.
//!
//! A connection that has not ended is replaced, never just dropped: while no better one can be
//! made, it may still reach a server that was only slow, or a master whose sentinels are down.

use std::future::pending;
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{select, select_all};
use larder_lease::{Op, interrupted};
use larder_store::StoreError;
use redis::{Cmd, RedisResult, Value};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::attempt::{Attempt, Joined};
use crate::commands::Reply;
use crate::connection::{Connection, Form};
use crate::dialer::{Dialer, Opened, Target};
use crate::error::{
    is_broken, is_read_only, is_repeat, needs_new_connection, store_error, timed_out,
};
use crate::wire::NODE_TIMEOUT;

const RECONNECT_EVERY: Duration = Duration::from_millis(500);
/// As many as begin within the time that one may take.
const DIALS: u32 = 4;
/// How long an address is taken to lead to the same server, and up to half as long again.
const CONFIRM_EVERY: Duration = Duration::from_secs(10);

pub(crate) struct Node {
    pub(crate) target: Arc<Target>,
    dialer: Arc<Dialer>,
    current: watch::Sender<Option<Arc<Connection>>>,
    attempt: Attempt<Arc<Connection>>,
    /// Whether a connection is wanted and none has been made since.
    is_failing: AtomicBool,
}

impl Node {
    pub(crate) fn new(target: Target, dialer: &Arc<Dialer>) -> Arc<Self> {
        Arc::new(Self {
            target: Arc::new(target),
            dialer: Arc::clone(dialer),
            current: watch::Sender::new(None),
            attempt: Attempt::new(),
            is_failing: AtomicBool::new(false),
        })
    }

    pub(crate) fn is_failing(&self) -> bool {
        self.is_failing.load(Relaxed)
    }

    /// Runs the operations. If the connection has gone bad it is replaced, and those that failed
    /// are sent once more, unless they may have run and are not repeatable.
    ///
    /// The outer error is that the node is of no use.
    pub(crate) async fn run(
        self: &Arc<Self>,
        ops: &[&Op<'_>],
        form: Form,
    ) -> Result<Vec<Result<Reply, StoreError>>, StoreError> {
        let describe = |error| store_error(&self.target, &error);
        let mut connection = self.connection().await?;
        // An insert is not sent twice, so it must not be lost to a connection that has ended.
        let is_insert = |op: &&Op<'_>| matches!(op, Op::Change(..)) && !op.is_repeatable();
        if ops.iter().any(is_insert) && connection.wire.has_ended() {
            connection = self.replace(&connection).await?;
        }
        let (mut replies, mut again) = (Vec::with_capacity(ops.len()), Vec::new());
        let mut has_gone_bad = false;
        for (op, reply) in ops.iter().zip(connection.run(ops, form).await) {
            replies.push(reply.map_err(|error| {
                has_gone_bad |= needs_new_connection(&error);
                if is_read_only(&error) {
                    connection.tenure.end();
                }
                if (is_broken(&error) || is_repeat(&error)) && !op.is_repeatable() {
                    return interrupted(describe(error));
                }
                again.extend(needs_new_connection(&error).then_some(replies.len()));
                describe(error)
            }));
        }
        if has_gone_bad {
            let retry = async {
                let connection = self.replace(&connection).await?;
                let ops: Vec<_> = again.iter().map(|at| ops[*at]).collect();
                Ok(if ops.is_empty() { Vec::new() } else { connection.run(&ops, form).await })
            };
            match Box::pin(retry).await {
                Ok(second) => {
                    again
                        .iter()
                        .zip(second)
                        .for_each(|(at, new)| replies[*at] = new.map_err(describe));
                }
                Err(error) if replies.iter().all(Result::is_err) => return Err(error),
                Err(_) => {}
            }
        }
        let is_outage = |reply: &Result<_, _>| reply.as_ref().is_err_and(StoreError::is_outage);
        match replies.first() {
            Some(Err(error)) if replies.iter().all(is_outage) => Err(error.clone()),
            _ => Ok(replies),
        }
    }

    /// Sends a command that may be sent twice. The outer error is that no answer came.
    pub(crate) async fn ask(
        self: &Arc<Self>,
        command: &Cmd,
    ) -> Result<RedisResult<Value>, StoreError> {
        let send = async |connection: &Connection| {
            let reply = timeout(NODE_TIMEOUT, connection.wire.send_one(command)).await;
            reply.unwrap_or_else(|elapsed| Err(timed_out(elapsed)))
        };
        let connection = self.connection().await?;
        let mut reply = send(&connection).await;
        if reply.as_ref().is_err_and(needs_new_connection) {
            reply = send(&*self.replace(&connection).await?).await;
        }
        match reply {
            Err(error) if error.code().is_none() => Err(store_error(&self.target, &error)),
            reply => Ok(reply),
        }
    }

    pub(crate) async fn connection(self: &Arc<Self>) -> Result<Arc<Connection>, StoreError> {
        match self.current().filter(|connection| connection.takes_calls()) {
            Some(connection) => Ok(connection),
            None => self.reconnect().await,
        }
    }

    pub(crate) fn current(&self) -> Option<Arc<Connection>> {
        self.current.borrow().clone()
    }

    /// Resolves once `connection` is no longer the one in use.
    fn replaced(&self, connection: &Arc<Connection>) -> impl Future<Output = ()> + use<> {
        let (mut current, connection) = (self.current.subscribe(), Arc::downgrade(connection));
        async move {
            let same = |other: &Arc<Connection>| Arc::as_ptr(other) == connection.as_ptr();
            // An error means that the node is gone, and the connection with it.
            let _ = current.wait_for(|current| !current.as_ref().is_some_and(same)).await;
        }
    }

    async fn replace(
        self: &Arc<Self>,
        bad: &Arc<Connection>,
    ) -> Result<Arc<Connection>, StoreError> {
        match self.current() {
            Some(newer) if !Arc::ptr_eq(&newer, bad) && newer.takes_calls() => Ok(newer),
            _ => self.reconnect().await,
        }
    }

    fn reconnect(self: &Arc<Self>) -> Joined<Arc<Connection>> {
        self.attempt.join_or(|| Arc::clone(self).connect().boxed())
    }

    /// A connection that was begun while the network dropped everything may never be answered. So
    /// a failing node is dialled again meanwhile, and is found soon after it is back.
    async fn dial(&self) -> Result<Opened, StoreError> {
        let dials = (0..if self.is_failing() { DIALS } else { 1 }).map(|turn| {
            Box::pin(async move {
                if turn > 0 {
                    sleep(RECONNECT_EVERY * turn).await;
                }
                self.dialer.open(&self.target).await
            })
        });
        select_all(dials).await.0
    }

    async fn connect(self: Arc<Self>) -> Result<Arc<Connection>, StoreError> {
        let opened = self.dial().await;
        self.is_failing.store(opened.is_err(), Relaxed);
        let (connection, renew_at) = opened?;
        let connection = Arc::new(connection);
        self.current.send_replace(Some(Arc::clone(&connection)));

        let upkeep = Upkeep {
            node: Arc::downgrade(&self),
            connection: Arc::clone(&connection),
            dialer: Arc::clone(&self.dialer),
            target: Arc::clone(&self.target),
        };
        let replaced = self.replaced(&connection);
        tokio::spawn(async move {
            select(pin!(replaced), pin!(upkeep.run(renew_at))).await;
        });
        Ok(connection)
    }
}

/// Renews a connection's credentials, and replaces it when it falls silent, which callers that give
/// up cannot report, or when its server is no longer the master.
struct Upkeep {
    node: Weak<Node>,
    connection: Arc<Connection>,
    dialer: Arc<Dialer>,
    target: Arc<Target>,
}

impl Upkeep {
    async fn run(self, renew_at: Option<Instant>) {
        let renewals = self.dialer.renew(&self.connection.wire, renew_at, &self.target);
        let replacement = async {
            let tenure = &self.connection.tenure;
            let over = async { _ = select(pin!(tenure.over()), pin!(self.watch_master())).await };
            select(pin!(self.connection.lost()), pin!(over)).await;
            while let Some(node) = self.node.upgrade() {
                let next = Instant::now() + RECONNECT_EVERY;
                node.is_failing.store(true, Relaxed);
                if node.replace(&self.connection).await.is_ok() {
                    return;
                }
                drop(node);
                sleep_until(next).await;
            }
        };
        select(pin!(renewals), pin!(replacement)).await;
    }

    /// Ends the server's tenure if another is the master. An open connection would not show that.
    async fn watch_master(&self) {
        let Connection { endpoint, identity, tenure, .. } = &*self.connection;
        match &*self.target {
            Target::Master(sentinels) => {
                sentinels.deposed(endpoint.info.addr()).await;
                tenure.end();
            }
            // DNS or a load balancer may send new connections elsewhere. Opening one finds out.
            Target::Server(_) if !identity.is_cluster_node => loop {
                let period = CONFIRM_EVERY.mul_f64(rand::random_range(1.0..1.5));
                sleep(period.saturating_sub(tenure.unconfirmed_for()).max(RECONNECT_EVERY)).await;
                if tenure.unconfirmed_for() >= CONFIRM_EVERY
                    && self.dialer.open(&self.target).await.is_err()
                {
                    sleep(period).await;
                }
            },
            _ => pending().await,
        }
    }
}
