//! One open connection, which all calls to its server share.

mod liveness;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use larder_lease::Op;
use redis::{Pipeline, RedisResult, Value};

use self::liveness::{Failure, Liveness};
use crate::commands::{self, Reply};
use crate::endpoint::Endpoint;
use crate::error::{is_broken, is_lasting, unexpected_reply};
use crate::failovers::Tenure;
use crate::probe::Identity;
use crate::wire::Wire;

/// The most operations in one pipeline. A longer call is sent as several at once, so that its
/// progress can be seen.
const PIPELINE: usize = 256;

pub(crate) struct Connection {
    pub(crate) wire: Wire,
    /// How to open another connection to the same server.
    pub(crate) endpoint: Endpoint,
    pub(crate) identity: Identity,
    pub(crate) tenure: Arc<Tenure>,
    liveness: Liveness,
    is_broken: AtomicBool,
}

/// How operations are sent.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Form {
    /// Reads go without a script where they can.
    Plain,
    Script,
    /// As scripts, to a Cluster node that is still importing their slot.
    Asking,
}

impl Connection {
    pub(crate) fn new(
        wire: Wire,
        endpoint: Endpoint,
        identity: Identity,
        tenure: Arc<Tenure>,
    ) -> Self {
        Self {
            liveness: Liveness::of(&wire),
            wire,
            endpoint,
            identity,
            tenure,
            is_broken: AtomicBool::new(false),
        }
    }

    pub(crate) fn takes_calls(&self) -> bool {
        !self.is_broken.load(Relaxed) && !self.tenure.is_over()
    }

    /// Resolves once the connection has broken or fallen silent.
    pub(crate) async fn lost(&self) {
        let failure = self.liveness.watch(&self.wire).await;
        self.is_broken.fetch_or(failure == Failure::Broken, Relaxed);
    }

    pub(crate) async fn run(&self, ops: &[&Op<'_>], form: Form) -> Vec<RedisResult<Reply>> {
        let mut replies = self.run_once(ops, form).await;
        // A plain read is refused on a full server and on a key of another type. A script is not.
        let is_refused = |at: &usize| {
            replies[*at].as_ref().is_err_and(|error| !is_lasting(error))
                && self.is_plain(ops[*at], form)
        };
        let refused: Vec<_> = (0..ops.len()).filter(is_refused).collect();
        if !refused.is_empty() {
            let again: Vec<_> = refused.iter().map(|at| ops[*at]).collect();
            let answers = Box::pin(self.run_once(&again, Form::Script)).await;
            refused.into_iter().zip(answers).for_each(|(at, reply)| replies[at] = reply);
        }
        replies
    }

    async fn run_once(&self, ops: &[&Op<'_>], form: Form) -> Vec<RedisResult<Reply>> {
        if ops.len() <= PIPELINE {
            return self.run_pipeline(ops, form).await;
        }
        let parts = join_all(ops.chunks(PIPELINE).map(|ops| self.run_pipeline(ops, form)));
        parts.await.into_iter().flatten().collect()
    }

    async fn run_pipeline(&self, ops: &[&Op<'_>], form: Form) -> Vec<RedisResult<Reply>> {
        let database = self.endpoint.info.redis_settings().db();
        let mut pipeline = Pipeline::with_capacity(ops.len() + 2);
        let may_repeat = matches!(self.wire, Wire::ClusterClient(_));
        let mut needs_time = false;
        for op in ops {
            if form == Form::Asking {
                pipeline.cmd("ASKING");
            }
            if self.is_plain(op, form) {
                commands::add_plain(op, &mut pipeline);
                needs_time = true;
            } else {
                pipeline.add_command(commands::script(op, database, may_repeat));
            }
        }
        if needs_time {
            // Last, so that no entry is read after it and taken for younger than it is.
            pipeline.cmd("TIME");
        }
        let mut replies = match self.send(&pipeline).await {
            Ok(replies) => replies,
            Err(error) => return ops.iter().map(|_| Err(error.clone())).collect(),
        };
        let time = needs_time.then(|| replies.pop()).flatten();
        let now = time.map_or_else(|| Err(unexpected_reply()), commands::time);
        let asked = usize::from(form == Form::Asking);
        let mut replies = replies.into_iter().skip(asked).step_by(asked + 1);
        let mut next = || replies.next().ok_or_else(unexpected_reply);
        let reply = |op: &&Op<'_>| match op {
            Op::Peek(_) if self.is_plain(op, form) => commands::peeked(next()?, next()?, &now),
            _ => commands::reply(next()?, &now),
        };
        ops.iter().map(reply).collect()
    }

    fn is_plain(&self, op: &Op<'_>, form: Form) -> bool {
        // A Cluster client would not send TIME to the node that has the key.
        form == Form::Plain
            && matches!(self.wire, Wire::Server(..))
            && commands::is_plain(op, self.identity.has_set_nx_get)
    }

    async fn send(&self, pipeline: &Pipeline) -> RedisResult<Vec<Value>> {
        if let Wire::Server(..) = self.wire {
            self.liveness.sending(&self.wire, pipeline.len());
        }
        let _waiting = self.liveness.waiting();
        let replies = self.wire.send(pipeline).await;
        match &replies {
            Ok(_) => self.liveness.answered(),
            Err(error) if is_broken(error) => self.is_broken.store(true, Relaxed),
            Err(_) => {}
        }
        replies
    }
}
