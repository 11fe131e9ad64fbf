//! A subscription is an endless run of sessions with a gap after each.

mod place;
mod session;

use std::future::{poll_fn, ready};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, Stream, StreamExt, stream};
use larder_store::{Event, Events, Namespace, StoreError, StoreErrorKind};
use tokio::runtime::Handle;
use tokio::time::sleep;

use self::session::Session;
use crate::router::Router;

/// The longest pause between sessions. It is random so that a fleet does not return all at once.
const RETRY_WITHIN: Duration = Duration::from_millis(400);
/// Each refusal in a row doubles the pause, up to this.
const RETRY_REFUSED_WITHIN: Duration = Duration::from_secs(5);

/// The events of `namespace`, over the connections of whichever runtime polls them.
pub(crate) fn events(
    router: impl Fn() -> Arc<Router> + Send + 'static,
    failovers: impl Stream<Item = Option<u64>> + Send + 'static,
    namespace: Namespace,
) -> Events {
    let (mut polled, subscriber) = (None, namespace.clone());
    let events = stream::poll_fn(move |context| {
        let runtime = Handle::current().id();
        // The runtime that drove the connection may be idle by now.
        let gap = polled.take_if(|(last, _)| *last != runtime).map(|_| {
            let cause = "the subscription has moved to another runtime";
            Err(StoreError::new(StoreErrorKind::Unavailable, cause))
        });
        let (_, events) = polled.get_or_insert_with(|| {
            (runtime, stream::iter(gap).chain(sessions(router(), subscriber.clone())).boxed())
        });
        events.poll_next_unpin(context)
    });

    // A gap is told once, and again only if its cause is of another kind.
    let mut told = None;
    let news = move |event: Result<Event, StoreError>| {
        let kind = event.as_ref().err().map(StoreError::kind);
        if std::mem::replace(&mut told, kind) == kind {
            return ready(event.ok());
        }
        namespace.set_gap_cause(event.as_ref().err().cloned());
        ready(Some(event.unwrap_or(Event::Gap)))
    };
    let failovers = failovers.map(Event::Failover);
    // The first event tells of the subscription.
    let begun = events.filter_map(news).boxed().into_future();
    let all = begun.map(|(first, rest)| stream::iter(first).chain(stream::select(rest, failovers)));
    all.flatten_stream().boxed()
}

fn sessions(
    router: Arc<Router>,
    namespace: Namespace,
) -> impl Stream<Item = Result<Event, StoreError>> {
    let subscription = Subscription { router, namespace, session: None, pause: Duration::ZERO };
    stream::unfold(subscription, |mut subscription| async move {
        Some((subscription.next().await, subscription))
    })
}

struct Subscription {
    router: Arc<Router>,
    namespace: Namespace,
    session: Option<Session>,
    /// The longest wait before the next session.
    pause: Duration,
}

impl Subscription {
    /// The next event, or the cause of a gap.
    async fn next(&mut self) -> Result<Event, StoreError> {
        let mut session = match self.session.take() {
            Some(session) => session,
            None => self.start().await?,
        };
        let event = poll_fn(|context| session.poll(context)).await?;
        self.session = Some(session);
        Ok(event)
    }

    async fn start(&mut self) -> Result<Session, StoreError> {
        if !self.pause.is_zero() {
            sleep(self.pause.mul_f64(rand::random_range(0.5..1.0))).await;
        }
        let (router, namespace) = (&self.router, &self.namespace);
        let is_first = self.pause.is_zero();
        let session = async {
            // A cache that is about to exit subscribes anew, to learn whether its writes stand.
            if is_first {
                router.confirm_masters().await?;
            }
            let (channel, moved) = place::find(router, namespace).await?;
            Session::start(channel, namespace.member(), router.dialer.credentials.clone(), moved)
                .await
        };
        let session = session.await;
        self.pause = match session.as_ref().map_err(StoreError::kind) {
            Err(StoreErrorKind::Config | StoreErrorKind::Rejected) => {
                (self.pause * 2).clamp(RETRY_WITHIN, RETRY_REFUSED_WITHIN)
            }
            _ => RETRY_WITHIN,
        };
        session
    }
}
