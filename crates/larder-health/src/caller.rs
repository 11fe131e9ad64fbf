//! Requests to a server, and what each outcome says of it.

use std::sync::{Arc, OnceLock};

use larder_store::{Namespace, Refusal, StoreError, StoreErrorKind};

use crate::health::Health;
use crate::silence::unless_silent;

/// One who sends requests to a store's servers, and tells [`Health`] what came of them.
#[derive(Clone, Debug)]
pub struct Caller {
    health: Arc<Health>,
    is_probe: bool,
}

#[derive(Default)]
struct Welcome(OnceLock<()>);

/// What a request needs of its server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// It changes nothing.
    Read,
    /// It may change something, as a claim on a lease does.
    Write,
}

/// A request that has been let through to a server.
#[derive(Debug)]
pub struct Request<'a> {
    caller: &'a Caller,
    server: u64,
    failures_before: u32,
}

impl Health {
    /// A caller that is kept from the servers that are down.
    pub fn caller(self: &Arc<Self>) -> Caller {
        Caller { health: Arc::clone(self), is_probe: false }
    }

    /// A caller that is let through to every server, to find out how it is.
    pub fn prober(self: &Arc<Self>) -> Caller {
        Caller { health: Arc::clone(self), is_probe: true }
    }
}

impl Caller {
    /// For a store with several servers to say that it will time the requests for `namespace`.
    pub fn welcome(namespace: &Namespace) {
        namespace.state::<Welcome>().0.get_or_init(|| ());
    }

    /// Whether a store has said so. A wrapper may have given that store a namespace of its own.
    pub fn is_welcome(namespace: &Namespace) -> bool {
        namespace.state::<Welcome>().0.get().is_some()
    }

    /// Has a store with several servers make the requests for `namespace` as this caller.
    pub fn attach(self, namespace: &Namespace) {
        let _ = namespace.state::<OnceLock<Self>>().set(self);
    }

    /// `None` if whoever calls the store times each call as a whole.
    pub fn of(namespace: &Namespace) -> Option<&Self> {
        namespace.state::<OnceLock<Self>>().get()
    }

    /// Fails if a request would, for a step that is not worth beginning without `server`.
    pub fn check(&self, server: impl FnOnce() -> u64) -> Result<(), StoreError> {
        let is_free = self.is_probe || self.health.is_well();
        if is_free { Ok(()) } else { self.health.down(server()).map_or(Ok(()), Err) }
    }

    /// Begins a request, unless the server is down.
    pub fn request(&self, server: u64) -> Result<Request<'_>, StoreError> {
        self.health.change(server, |it| match &it.down {
            Some(cause) if !self.is_probe => Err(cause.clone()),
            _ => Ok(Request { caller: self, server, failures_before: it.failures_in_a_row }),
        })
    }
}

impl Request<'_> {
    /// Runs `call` until the server has been silent for the timeout, counting only the time in which
    /// this process could have heard it. The error then has the server's `name`. `moved` counts the
    /// bytes that have crossed the call's connection, if that is known.
    pub async fn unless_silent<T>(
        &self,
        name: impl FnOnce() -> Option<String>,
        moved: impl Fn() -> u64,
        call: impl Future<Output = Result<T, StoreError>>,
    ) -> Result<T, StoreError> {
        let (health, limit) = (&self.caller.health, self.caller.health.timeout);
        let replies = || health.change(self.server, |server| server.replies);
        unless_silent(limit, replies, moved, call).await.unwrap_or_else(|| {
            let name = name().map(|name| name + ": ").unwrap_or_default();
            let cause = format_args!("{name}no answer within store_timeout ({limit:?})");
            Err(StoreError::new(StoreErrorKind::Timeout, cause))
        })
    }

    /// The server did as it was asked.
    pub fn answered(&self) {
        self.caller.health.change(self.server, |server| server.answered());
    }

    /// The request, or one of its operations, ended in `error`.
    pub fn failed(&self, error: &StoreError, access: Access) {
        let Caller { health, is_probe } = self.caller;
        match error.kind() {
            _ if error.refusal() == Some(Refusal::NotServing) => {
                health.change(self.server, |server| server.down = Some(error.clone()));
            }
            _ if error.took_effect() => self.answered(),
            StoreErrorKind::TooLarge => self.answered(),
            // A caller's read may be refused for its key, but a probe's key is like any other.
            StoreErrorKind::Rejected if access == Access::Write || !is_probe => {
                health.change(self.server, |server| {
                    server.replies += 1;
                    if access == Access::Write {
                        server.refusing = Some(error.clone());
                    }
                });
            }
            _ => self.found_useless(error),
        }
    }

    /// The server could not be reached, or turned the whole request away.
    pub fn found_useless(&self, error: &StoreError) {
        // Nobody waits for a probe, which is sent because of a doubt.
        let weight = if self.caller.is_probe { 2 } else { 1 };
        let health = &self.caller.health;
        health.change(self.server, |server| server.failed(error, self.failures_before, weight));
    }
}
