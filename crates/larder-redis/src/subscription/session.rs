//! The events of a subscription, for as long as none can have been lost.

use std::collections::VecDeque;
use std::future::pending;
use std::io;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt};
use larder_store::{Event, StoreError};
use redis::{RedisError, RedisResult};
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::broadcast;
use crate::credentials::{CredentialSource, Login};
use crate::error::timed_out;
use crate::listener::{Channel, Listener};

const PING_EVERY: Duration = Duration::from_secs(1);
/// How long an answered ping vouches for the subscription, from when it was sent.
const TRUST_FOR: Duration = Duration::from_secs(3);

pub(super) struct Session {
    channel: Channel,
    member: u64,
    credentials: CredentialSource,
    listener: Listener,
    /// When the last answered ping was sent.
    vouched: Instant,
    /// Gives the moment at which the next ping was sent, once it is answered.
    pong: BoxFuture<'static, RedisResult<Instant>>,
    /// A subscribed connection cannot log in again, so new credentials take a new connection.
    renewal: BoxFuture<'static, Listener>,
    /// That connection, until a ping shows that the old one has delivered all that came before it.
    successor: Option<Listener>,
    /// The last pong, behind the writes that came before it.
    unread: VecDeque<Event>,
    /// Resolves when the server may no longer hear every write, although it answers pings.
    moved: BoxFuture<'static, ()>,
}

impl Session {
    pub(super) async fn start(
        channel: Channel,
        member: u64,
        credentials: CredentialSource,
        moved: BoxFuture<'static, ()>,
    ) -> Result<Self, StoreError> {
        let listener = channel.subscribe(&credentials.login().await?).await;
        let listener = listener.map_err(|error| channel.describe(&error))?;
        Ok(Self {
            vouched: listener.asked,
            pong: std::future::ready(Ok(listener.asked)).boxed(),
            renewal: renewal(&channel, &credentials, &listener),
            successor: None,
            unread: VecDeque::new(),
            channel,
            member,
            credentials,
            listener,
            moved,
        })
    }

    /// The next event. An error is the end of the session.
    pub(super) fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Event, StoreError>> {
        self.poll_event(context).map_err(|error| self.channel.describe(&error))
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<RedisResult<Event>> {
        if self.moved.poll_unpin(context).is_ready() {
            return Poll::Ready(Err(
                io::Error::other("the store has moved to another server").into()
            ));
        }
        if let Poll::Ready(successor) = self.renewal.poll_unpin(context) {
            (self.successor, self.renewal) = (Some(successor), pending().boxed());
            self.ping_at(Instant::now());
        }
        // Polled before the messages, so that a steady flow of those does not hold the pings up.
        while let Poll::Ready(sent) = self.pong.poll_unpin(context) {
            self.vouch(sent?)?;
        }
        if let Some(event) = self.unread.pop_front() {
            return Poll::Ready(Ok(event));
        }
        loop {
            let message = ready!(self.listener.messages.poll_next_unpin(context));
            let message = message.ok_or_else(ended_by_server)?;
            if let Some(event) = broadcast::decode(message.get_payload_bytes(), self.member) {
                return Poll::Ready(Ok(event));
            }
        }
    }

    /// Takes in the answer to the ping that was `sent`, which vouches for all that came before it.
    fn vouch(&mut self, sent: Instant) -> RedisResult<()> {
        while let Some(message) = unconstrained(self.listener.messages.next()).now_or_never() {
            let message = message.ok_or_else(ended_by_server)?;
            self.unread.extend(broadcast::decode(message.get_payload_bytes(), self.member));
        }
        self.unread.push_back(Event::Live(Some((sent + TRUST_FOR).into_std())));
        // A write made while both were subscribed is heard twice, which does no harm.
        if let Some(successor) = self.successor.take() {
            self.renewal = renewal(&self.channel, &self.credentials, &successor);
            self.listener = successor;
        }
        self.vouched = sent;
        self.ping_at(sent + PING_EVERY);
        Ok(())
    }

    fn ping_at(&mut self, due: Instant) {
        let (ping, deadline) = (self.listener.ping(), self.vouched + TRUST_FOR);
        self.pong = Box::pin(async move {
            sleep_until(due).await;
            let sent = Instant::now();
            timeout_at(deadline, ping).await.map_err(timed_out)?.map(|()| sent)
        });
    }
}

fn ended_by_server() -> RedisError {
    io::Error::other("the server has ended the subscription").into()
}

fn renewal(
    channel: &Channel,
    credentials: &CredentialSource,
    current: &Listener,
) -> BoxFuture<'static, Listener> {
    let (channel, credentials, due) = (channel.clone(), credentials.clone(), current.renew_at);
    Box::pin(async move {
        let channel = &channel;
        let subscribe = |login: Login| async move {
            channel.subscribe(&login).await.map_err(|error| channel.describe(&error))
        };
        credentials.renew(due, subscribe).await
    })
}
