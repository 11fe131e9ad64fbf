//! One process's connections, as the lease protocol sees them.

use std::sync::Arc;

use larder_lease::{Answer, Change, Meter, Op, Server, interrupted};
use larder_store::{Events, Namespace, StoreError, StoreErrorKind};
use tokio::sync::oneshot;

use super::line::Connection;
use super::request::{Request, size_of};
use super::{Condition, Network, Peer, Reach, State, subscription, trace};
use crate::clock;

#[derive(Clone)]
pub(crate) struct Client {
    pub(super) network: Arc<Network>,
    pub(super) peer: usize,
    /// One for each server.
    connections: Arc<[Connection]>,
}

larder_lease::impl_store!(Client);

impl Client {
    pub(crate) fn new(network: &Arc<Network>) -> Self {
        let peer = network.state().peers.len();
        network.state().peers.push(Peer::default());
        let held_up: [&[_]; 2] = [&[Reach::Nothing], &[Reach::Nothing, Reach::NoReplies]];
        let connections =
            (0..network.layout.servers).map(|it| Connection::open(network, peer, it, held_up));
        Self { network: Arc::clone(network), peer, connections: connections.collect() }
    }

    /// One round trip.
    async fn exchange(
        &self,
        server: usize,
        requests: Vec<Request>,
    ) -> Result<Vec<Answer>, StoreError> {
        let (peer, Connection { out, back, .. }) = (self.peer, &self.connections[server]);
        let breaks = move |state: &State| state.peers[peer].breaks + state.servers[server].breaks;
        let (before, back) = (breaks(&self.network.state()), back.clone());
        let (bytes, (reply, replied)) =
            (requests.iter().map(Request::size).sum(), oneshot::channel());
        out.send(bytes, move |state| {
            let is_dead = state.servers[server].condition() == Condition::Dead;
            let answers =
                (!is_dead && breaks(state) == before).then(|| state.serve(peer, server, requests));
            let bytes_back: usize = answers.iter().flatten().map(size_of).sum();
            state.round_trips += 1;
            state.traffic.bytes += (bytes + bytes_back) as u64;
            back.send(bytes_back, move |state| {
                let error = |cause| StoreError::new(StoreErrorKind::Unavailable, cause);
                let _ = reply.send(match answers {
                    _ if breaks(state) != before => Err(interrupted(error("the connection broke"))),
                    answers => answers.ok_or_else(|| error("connection refused")),
                });
            });
        });
        replied.await.expect("every request is answered")
    }

    /// memcached can neither compare bytes nor add and read at once, so it reads first.
    async fn converse(&self, server: usize, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let reads_first = |op: &Op<'_>| {
            !self.network.layout.has_broadcasts
                && matches!(
                    op,
                    Op::GetOrAdd(..)
                        | Op::KeepOrAdd(..)
                        | Op::Change(_, Change { guard: Some(_), .. })
                )
        };
        let first = ops.iter().map(|op| match reads_first(op) {
            true => Request::new(&Op::Get(op.key())),
            false => Request::new(op),
        });
        let began = clock::elapsed();
        let mut answers = self.exchange(server, first.collect()).await?;
        let (mut open, mut requests) = (Vec::new(), Vec::new());
        for (op, answer) in ops.iter().zip(&mut answers).filter(|(op, _)| reads_first(op)) {
            match (op, &*answer) {
                (Op::Change(_, Change { guard: Some(guard), .. }), Answer::Found(item))
                    if !guard.passes(&item.bytes) =>
                {
                    *answer = Answer::Missing;
                }
                (Op::Change(..), Answer::Found(_))
                | (Op::GetOrAdd(..), Answer::Missing)
                | (Op::KeepOrAdd(..), _) => {
                    // A value's age is as of the start of the call, however long the read took.
                    let is_aged = matches!(op, Op::Change(_, Change { payload: Some(new), .. }) if new.age().is_some());
                    requests.push(Request {
                        sent: if is_aged { began } else { clock::elapsed() },
                        ..Request::new(op)
                    });
                    open.push(answer);
                }
                _ => {}
            }
        }
        if !requests.is_empty() {
            open.into_iter()
                .zip(self.exchange(server, requests).await?)
                .for_each(|(old, new)| *old = new);
        }
        Ok(answers)
    }
}

impl Server for Client {
    async fn run(&self, ops: &[Op<'_>]) -> Result<Vec<Answer>, StoreError> {
        let server = self.network.layout.server_of(ops[0].key());
        match self.converse(server, ops).await {
            Err(error) if error.is_interruption() && ops.iter().all(Op::is_repeatable) => {
                self.converse(server, ops).await
            }
            outcome => outcome,
        }
    }

    fn node(&self, key: &str) -> u64 {
        self.network.layout.server_of(key) as u64
    }

    fn runs_scripts(&self) -> bool {
        self.network.layout.has_broadcasts
    }

    fn meter(&self, key: &str) -> Option<Meter> {
        Some(self.connections[self.network.layout.server_of(key)].meter.clone())
    }

    fn listen(&self, namespace: &Namespace) -> Option<Events> {
        self.network
            .layout
            .has_broadcasts
            .then(|| subscription::events(self.clone(), namespace.clone()))
    }
}

impl State {
    fn serve(&mut self, peer: usize, server: usize, requests: Vec<Request>) -> Vec<Answer> {
        self.traffic.operations += requests.len() as u64;
        let answers = requests.into_iter().map(|request| {
            let line = trace::Line::begin(peer, &request);
            let (answer, news) = self.servers[server].answer(request);
            line.inspect(|line| line.print(&answer));
            news.inspect(|news| self.broadcast(news));
            answer
        });
        answers.collect()
    }
}
