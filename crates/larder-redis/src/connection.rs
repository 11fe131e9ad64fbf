use futures_util::future::try_join_all;
use larder_store::remote::{Answer, Op};
use rand::seq::IndexedRandom;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster_async::ClusterConnection;
use redis::{Client, ConnectionAddr, FromRedisValue, Pipeline, RedisResult, Value};

use crate::commands;
use crate::error::{needs_new_connection, unexpected_reply};
use crate::node::Node;

/// An open connection, which all calls share.
pub(crate) struct Connection {
    pub(crate) transport: Transport,
    /// A client for the server, or for some node of the Cluster.
    pub(crate) node: Client,
}

pub(crate) enum Transport {
    Server(MultiplexedConnection),
    Cluster(ClusterConnection<Node>),
}

impl Connection {
    pub(crate) fn database(&self) -> i64 {
        self.node.get_connection_info().redis_settings().db()
    }

    pub(crate) async fn run(&self, ops: &[Op<'_>]) -> RedisResult<Vec<Answer>> {
        match &self.transport {
            Transport::Server(server) => self.run_as_pipeline(server, ops).await,
            // Each command is sent apart, so that it is routed and redirected by its own key. They
            // are still all in flight at once.
            Transport::Cluster(cluster) => {
                try_join_all(ops.iter().map(|op| self.run_as_script(cluster.clone(), op))).await
            }
        }
    }

    pub(crate) async fn ping(&self) -> RedisResult<()> {
        match &self.transport {
            Transport::Server(server) => redis::cmd("PING").exec_async(&mut server.clone()).await,
            Transport::Cluster(cluster) => {
                redis::cmd("PING").exec_async(&mut cluster.clone()).await
            }
        }
    }

    /// A client for a node that hears every broadcast, which in a Cluster is any node.
    pub(crate) async fn subscriber(&self) -> RedisResult<Client> {
        let Transport::Cluster(cluster) = &self.transport else { return Ok(self.node.clone()) };
        let ranges: Vec<Vec<Value>> =
            redis::cmd("CLUSTER").arg("SLOTS").query_async(&mut cluster.clone()).await?;
        let master = ranges.choose(&mut rand::rng()).and_then(|range| range.get(2)?.as_sequence());
        let Some([new_host, new_port, ..]) = master else { return Err(unexpected_reply()) };

        let info = self.node.get_connection_info().clone();
        let mut address = info.addr().clone();
        if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } = &mut address
            // A node that does not know its own address gives none.
            && let Some(new_host) = Option::<String>::from_redis_value_ref(new_host)?
            && !new_host.is_empty()
        {
            (*host, *port) = (new_host, u16::from_redis_value_ref(new_port)?);
        }
        Client::open(info.set_addr(address))
    }

    async fn run_as_pipeline(
        &self,
        server: &MultiplexedConnection,
        ops: &[Op<'_>],
    ) -> RedisResult<Vec<Answer>> {
        let mut pipeline = Pipeline::with_capacity(ops.len() + 1);
        for op in ops {
            let command =
                commands::plain(op).unwrap_or_else(|| commands::script(op, self.database()));
            pipeline.add_command(command);
        }
        // Last, so that no entry is read after it and taken for younger than it is.
        pipeline.cmd("TIME");
        let mut replies = server.clone().req_packed_commands(&pipeline, 0, ops.len() + 1).await?;
        let now = commands::time(replies.pop().ok_or_else(unexpected_reply)?)?;

        let (mut answers, mut refused) = (Vec::with_capacity(ops.len()), Vec::new());
        for (op, reply) in ops.iter().zip(replies) {
            answers.push(match commands::answer(reply, Some(now)) {
                // A plain read fails on a full server, on a key of another type and before Redis 7.
                Err(error) if !needs_new_connection(&error) && commands::plain(op).is_some() => {
                    refused.push(answers.len());
                    Answer::Missing
                }
                answer => answer?,
            });
        }
        if !refused.is_empty() {
            let scripts = refused.iter().map(|at| self.run_as_script(server.clone(), &ops[*at]));
            for (at, answer) in refused.iter().zip(try_join_all(scripts).await?) {
                answers[*at] = answer;
            }
        }
        Ok(answers)
    }

    async fn run_as_script(
        &self,
        mut via: impl ConnectionLike,
        op: &Op<'_>,
    ) -> RedisResult<Answer> {
        commands::answer(
            via.req_packed_command(&commands::script(op, self.database())).await?,
            None,
        )
    }
}
