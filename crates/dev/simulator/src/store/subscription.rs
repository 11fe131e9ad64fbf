//! Broadcasts as larder-redis hears them: on a connection of their own, vouched for by pings.

use std::collections::VecDeque;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use larder_store::{Event, Events, Namespace, Refusal, StoreError, StoreErrorKind};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};

use super::line::{Connection, Line};
use super::request::News;
use super::{Client, Condition, Reach, State};

const PING_EVERY: Duration = Duration::from_secs(1);
/// How long an answered ping vouches for the subscription, from when it was sent.
const TRUST_FOR: Duration = Duration::from_secs(3);
const RETRY_AFTER: Duration = Duration::from_millis(300);
const MESSAGE_BYTES: usize = 60;

/// A subscriber, as its server knows it. Dropping it ends the subscription.
pub(super) struct Listener {
    pub(super) peer: usize,
    pub(super) server: usize,
    namespace: Namespace,
    back: Line,
    events: mpsc::UnboundedSender<Event>,
}

impl Listener {
    fn tell(&self, event: Event) {
        let events = self.events.clone();
        self.back.send(MESSAGE_BYTES, move |_| drop(events.send(event)));
    }
}

impl State {
    pub(super) fn broadcast(&mut self, news: &News) {
        self.listeners.retain(|listener| !listener.events.is_closed());
        for listener in &self.listeners {
            if listener.namespace.name() == news.name && listener.namespace.member() != news.member
            {
                listener.tell(news.event.clone());
            }
        }
    }

    fn answer_ping(&mut self, events: &mpsc::UnboundedSender<Event>, sent: Instant) {
        let Some(at) = self.listeners.iter().position(|it| it.events.same_channel(events)) else {
            return;
        };
        match self.servers[self.listeners[at].server].condition() {
            Condition::Dead | Condition::Refusing(Refusal::NotServing) => {
                drop(self.listeners.remove(at))
            }
            _ => self.listeners[at].tell(Event::Live(Some((sent + TRUST_FOR).into_std()))),
        }
    }
}

pub(super) fn events(client: Client, namespace: Namespace) -> Events {
    let (session, failovers, unread) = Default::default();
    let subscription = Subscription { client, namespace, session, sessions: 0, failovers, unread };
    let events = stream::unfold(subscription, |mut it| async move { Some((it.next().await, it)) });
    events.boxed()
}

struct Subscription {
    client: Client,
    namespace: Namespace,
    session: Option<Session>,
    sessions: usize,
    /// How many of each server it has told of.
    failovers: Option<Vec<u64>>,
    unread: VecDeque<Event>,
}

struct Session {
    out: Line,
    events: mpsc::UnboundedReceiver<Event>,
    sender: mpsc::WeakUnboundedSender<Event>,
    /// `None` while one is unanswered.
    next_ping: Option<Instant>,
    ends: Instant,
}

impl Subscription {
    async fn next(&mut self) -> Event {
        if let Some(event) = self.unread.pop_front() {
            return event;
        }
        let mut session = match self.session.take() {
            Some(session) => session,
            None => self.subscribe().await,
        };
        let Some(event) = session.next().await else {
            let cause = StoreError::new(StoreErrorKind::Unavailable, "the subscription has ended");
            self.namespace.set_gap_cause(Some(cause));
            return Event::Gap;
        };
        self.session = Some(session);
        if matches!(event, Event::Live(_)) {
            self.namespace.set_gap_cause(None);
            let state = self.client.network.state();
            let failovers: Vec<_> = state.servers.iter().map(|it| it.failovers).collect();
            let known = self.failovers.replace(failovers.clone()).unwrap_or_default();
            let replaced = (0..).zip(known).filter(|&(at, known)| known != failovers[at as usize]);
            self.unread.extend(replaced.map(|(server, _)| Event::Failover(Some(server))));
        }
        event
    }

    /// Each attempt goes to the next server.
    async fn subscribe(&mut self) -> Session {
        if self.sessions > 0 {
            sleep(RETRY_AFTER).await;
        }
        let (network, peer, namespace) =
            (&self.client.network, self.client.peer, self.namespace.clone());
        let (server, now) = ((peer + self.sessions) % network.layout.servers, Instant::now());
        self.sessions += 1;
        self.failovers
            .get_or_insert_with(|| network.state().servers.iter().map(|it| it.failovers).collect());
        let held_up = &[Reach::Nothing, Reach::NoReplies, Reach::NoBroadcasts];
        let Connection { out, back, .. } =
            Connection::open(network, peer, server, [&held_up[..1], held_up]);
        let (events, receiver) = mpsc::unbounded_channel();
        let sender = events.downgrade();
        out.send(MESSAGE_BYTES, move |state| {
            state.listeners.push(Listener {
                peer,
                server,
                namespace,
                back,
                events: events.clone(),
            });
            state.answer_ping(&events, now);
        });
        Session { out, events: receiver, sender, next_ping: None, ends: now + TRUST_FOR }
    }
}

impl Session {
    /// `None` once a message can have been lost.
    async fn next(&mut self) -> Option<Event> {
        loop {
            match timeout_at(self.next_ping.unwrap_or(self.ends), self.events.recv()).await {
                Ok(event) => {
                    if let Some(Event::Live(Some(until))) = event {
                        self.ends = until.into();
                        self.next_ping = Some(self.ends - TRUST_FOR + PING_EVERY);
                    }
                    return event;
                }
                Err(_) => self.next_ping.take()?,
            };
            let (events, sent) = (self.sender.upgrade()?, Instant::now());
            self.out.send(MESSAGE_BYTES, move |state| state.answer_ping(&events, sent));
        }
    }
}
