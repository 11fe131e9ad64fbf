//! One connection that is subscribed to one channel.

use std::future::ready;

use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use larder_store::StoreError;
use redis::aio::PubSubSink;
use redis::{
    AsyncConnectionConfig, Client, Msg, ProtocolVersion, PushKind, RedisError, RedisResult, Value,
};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use crate::credentials::Login;
use crate::endpoint::Endpoint;
use crate::error::{pong, store_error, timed_out};
use crate::wire::{NODE_TIMEOUT, Wire};

/// Where a channel can be heard.
#[derive(Clone)]
pub(crate) struct Channel {
    pub(crate) name: String,
    pub(crate) server: Endpoint,
    /// Whether messages reach only the node that has the channel's slot.
    pub(crate) is_sharded: bool,
}

pub(crate) struct Listener {
    /// Ends once a message can have been lost.
    pub(crate) messages: BoxStream<'static, Msg>,
    /// A moment from before the server was asked to subscribe.
    pub(crate) asked: Instant,
    pub(crate) renew_at: Option<Instant>,
    pinger: Pinger,
}

enum Pinger {
    Classic(PubSubSink),
    Resp3(Wire),
}

impl Channel {
    pub(crate) async fn subscribe(&self, login: &Login) -> RedisResult<Listener> {
        let asked = Instant::now();
        let needs_resp3 = self.is_sharded || self.server.alias.is_some();
        let subscribed =
            async { if needs_resp3 { self.resp3(login).await } else { self.classic(login).await } };
        let (messages, pinger) = timeout(NODE_TIMEOUT, subscribed).await.map_err(timed_out)??;
        Ok(Listener { messages, asked, renew_at: login.renew_at, pinger })
    }

    pub(crate) fn describe(&self, error: &RedisError) -> StoreError {
        let (name, address) = (&self.name, self.server.info.addr());
        store_error(format_args!("SUBSCRIBE to {name} on Redis at {address}"), error)
    }

    async fn classic(&self, login: &Login) -> RedisResult<(BoxStream<'static, Msg>, Pinger)> {
        let (mut sink, messages) =
            Client::open(login.info(&self.server.info))?.get_async_pubsub().await?.split();
        sink.subscribe(&self.name).await?;
        Ok((messages.boxed(), Pinger::Classic(sink)))
    }

    /// Only over RESP3 does the `redis` crate hear sharded messages, or verify an alias. Every
    /// server that has either speaks it.
    async fn resp3(&self, login: &Login) -> RedisResult<(BoxStream<'static, Msg>, Pinger)> {
        let Endpoint { info, alias } = self.server.clone();
        let settings = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        let (sender, mut pushes) = mpsc::unbounded_channel();
        let config = AsyncConnectionConfig::new().set_push_sender(sender);
        let wire =
            Endpoint { info: info.set_redis_settings(settings), alias }.open(login, config).await?;
        if !self.is_sharded {
            wire.query::<Value>(&["SUBSCRIBE", &self.name]).await?;
        } else if let Err(refusal) = wire.query::<Value>(&["SSUBSCRIBE", &self.name]).await {
            // A server may have sharded SUBSCRIBE along with PUBLISH. If not, it would be silent.
            match wire.query(&["SUBSCRIBE", &self.name]).await? {
                Value::Push { kind: PushKind::SSubscribe, .. } => {}
                _ => return Err(refusal),
            }
        }
        // The server unsubscribes a client when the channel's slot moves.
        let messages = stream::poll_fn(move |context| pushes.poll_recv(context))
            .take_while(|push| {
                ready(!matches!(push.kind, PushKind::SUnsubscribe | PushKind::Disconnection))
            })
            .filter_map(|push| ready(Msg::from_push_info(push)));
        Ok((messages.boxed(), Pinger::Resp3(wire)))
    }
}

impl Listener {
    /// Its answer comes after every message that the server had for this listener.
    pub(crate) fn ping(&self) -> BoxFuture<'static, RedisResult<()>> {
        match &self.pinger {
            Pinger::Classic(sink) => {
                let mut sink = sink.clone();
                async move { pong(sink.ping().await.and_then(Value::extract_error).map(drop)) }
                    .boxed()
            }
            Pinger::Resp3(wire) => {
                let wire = wire.clone();
                async move { pong(wire.query(&["PING"]).await) }.boxed()
            }
        }
    }
}
