//! A Cluster client's connection to one node.
//!
//! The client sends a command again when a connection breaks or times out under it, and cannot be
//! told not to without also losing its redirections. So the failure of a script that may have run
//! is handed to it as an error that it does not retry.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::{FutureExt, TryFutureExt};
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::Connect;
use redis::{
    Arg, AsyncConnectionConfig, Cmd, ErrorKind, IntoConnectionInfo, Pipeline, RedisError,
    RedisFuture, Value,
};

const UNANSWERED: &str = "a node did not answer";

#[derive(Clone)]
pub(crate) struct Node {
    connection: MultiplexedConnection,
    is_broken: Arc<AtomicBool>,
}

/// Whether this is the failure of a script that may have run.
pub(crate) fn is_unanswered(error: &RedisError) -> bool {
    error.kind() == ErrorKind::Client && error.to_string().starts_with(UNANSWERED)
}

impl Connect for Node {
    fn connect_with_config<'a, T>(info: T, config: AsyncConnectionConfig) -> RedisFuture<'a, Self>
    where
        T: IntoConnectionInfo + Send + 'a,
    {
        MultiplexedConnection::connect_with_config(info, config)
            .map_ok(|connection| Self { connection, is_broken: Arc::default() })
            .boxed()
    }
}

impl ConnectionLike for Node {
    fn req_packed_command<'a>(&'a mut self, command: &'a Cmd) -> RedisFuture<'a, Value> {
        Box::pin(async move {
            // The client learns of a break from the next command, which is safe to retry: it was
            // never sent.
            if self.is_broken.load(Relaxed) {
                return Err(io::Error::from(io::ErrorKind::BrokenPipe).into());
            }
            let is_script = matches!(command.args_iter().next(), Some(Arg::Simple(b"EVAL")));
            match self.connection.req_packed_command(command).await {
                Err(error) if is_script && error.code().is_none() => {
                    self.is_broken.fetch_or(error.is_unrecoverable_error(), Relaxed);
                    Err((ErrorKind::Client, UNANSWERED, error.to_string()).into())
                }
                reply => reply,
            }
        })
    }

    /// No script is sent to a Cluster in a pipeline.
    fn req_packed_commands<'a>(
        &'a mut self,
        pipeline: &'a Pipeline,
        offset: usize,
        count: usize,
    ) -> RedisFuture<'a, Vec<Value>> {
        self.connection.req_packed_commands(pipeline, offset, count)
    }

    fn get_db(&self) -> i64 {
        self.connection.get_db()
    }
}
