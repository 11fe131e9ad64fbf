//! A connection of the `redis` crate, as something that takes pipelines.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use larder_lease::Meter;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::ClusterConnection;
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionAddr, ConnectionInfo, FromRedisValue, Pipeline,
    RedisResult, Value,
};
use tokio::time::timeout;

use crate::error::{is_broken, timed_out};
use crate::socket::Socket;

/// How long one server may take to accept a connection, or to answer what is asked on opening it.
pub(crate) const NODE_TIMEOUT: Duration = Duration::from_secs(2);

/// In effect no limit, so that commands are queued at once and in the order of their calls. The
/// cache bounds its calls.
const QUEUE: usize = 1 << 24;

#[derive(Clone)]
pub(crate) enum Wire {
    /// With its socket, unless the `redis` crate keeps that to itself, as it does for TLS.
    Server(MultiplexedConnection, Option<Arc<Socket>>),
    /// The application's Cluster client, where only that can reach the nodes.
    ClusterClient(ClusterConnection),
}

impl Wire {
    pub(crate) async fn open(
        info: ConnectionInfo,
        config: AsyncConnectionConfig,
    ) -> RedisResult<Self> {
        // Whoever sends a command times it.
        let config = config
            .set_connection_timeout(Some(NODE_TIMEOUT))
            .set_response_timeout(None)
            .set_pipeline_buffer_size(QUEUE);
        if let ConnectionAddr::Tcp(host, port) = info.addr() {
            let opened = timeout(NODE_TIMEOUT, Socket::open((host, *port), &info, config));
            let (server, socket) = opened.await.map_err(timed_out)??;
            return Ok(Self::Server(server, Some(Arc::new(socket))));
        }
        let client = Client::open(info)?;
        Ok(Self::Server(client.get_multiplexed_async_connection_with_config(&config).await?, None))
    }

    pub(crate) fn meter(&self) -> Option<&Meter> {
        match self {
            Self::Server(_, Some(socket)) => Some(&socket.meter),
            _ => None,
        }
    }

    /// Whether the connection is known to have ended. The `redis` crate shows that only by failing
    /// a command at once. It skips one whose caller has gone, so this is seldom sent.
    pub(crate) fn has_ended(&self) -> bool {
        let ping = || self.query::<()>(&["PING"]).now_or_never();
        matches!(self, Self::Server(..))
            && ping().is_some_and(|pong| pong.is_err_and(|e| is_broken(&e)))
    }

    /// A reply for each command. A command that the server refuses has the error as its reply.
    pub(crate) async fn send(&self, pipeline: &Pipeline) -> RedisResult<Vec<Value>> {
        match self {
            Self::Server(server, _) => {
                server.clone().send_packed_commands(pipeline, 0, pipeline.len()).await
            }
            // Each is sent apart, so that it is routed and redirected by its own key.
            Self::ClusterClient(_) => {
                let replies = join_all(pipeline.cmd_iter().map(|command| self.send_one(command)));
                let as_reply = |error: redis::RedisError| {
                    let errors = error.clone().into_server_errors();
                    let refusal = errors.and_then(|errors| Some(errors.first()?.1.clone()));
                    refusal.map(Value::ServerError).ok_or(error)
                };
                replies.await.into_iter().map(|reply| reply.or_else(as_reply)).collect()
            }
        }
    }

    pub(crate) async fn send_one(&self, command: &Cmd) -> RedisResult<Value> {
        match self {
            Self::Server(server, _) => server.clone().send_packed_command(command).await,
            Self::ClusterClient(cluster) => cluster.clone().req_packed_command(command).await,
        }?
        .extract_error()
    }

    pub(crate) async fn query<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        Ok(T::from_redis_value(self.send_one(Cmd::new().arg(words)).await?)?)
    }
}
