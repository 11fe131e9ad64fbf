//! One connection, shared by all the calls of one runtime.
//!
//! Calls append their commands to one buffer, and a task writes it out and hands back the replies
//! in order. So calls made at the same time share packets, none waits for another's round trip, and
//! one that is cancelled leaves the connection in step.

use std::collections::VecDeque;
use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;
use std::{io, mem};

use futures_util::future::{Either, select};
use larder_lease::{Meter, Metered};
use larder_store::StoreErrorKind;
use tokio::io::{AsyncBufReadExt, AsyncWrite, BufReader, ReadHalf, WriteHalf};
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::error::Failure;
use crate::greeting;
use crate::reply::{Reply, garbled};
use crate::transport::Stream;

const BUFFER: usize = 64 << 10;
/// A call that is given up after this much silence may have lost its server, and not its patience.
const SUSPECT_AFTER: Duration = Duration::from_millis(50);
/// Connecting takes a round trip or more, so a first reply is overdue after this many times as long.
const FIRST_REPLY_WITHIN: u32 = 4;

type Replies = Result<Vec<Reply>, Failure>;

/// Closes the connection when it is dropped.
pub(crate) struct Connection {
    shared: Arc<Shared>,
    _open: oneshot::Sender<()>,
}

struct Shared {
    state: Mutex<State>,
    largest_item: AtomicUsize,
    meter: Meter,
}

#[derive(Default)]
struct State {
    /// `None` until it is connected.
    writer: Option<WriteHalf<Metered<Box<dyn Stream>>>>,
    unsent: VecDeque<u8>,
    /// Wakes the task to write.
    waker: Option<Waker>,
    /// How many replies each call waits for, in order.
    calls: VecDeque<(usize, oneshot::Sender<Replies>)>,
    /// Since when a reply has been due and no call has got its own.
    waiting_since: Option<Instant>,
    connected_in: Duration,
    has_answered: bool,
    /// It takes no new calls, though those under way may still end well.
    is_suspect: bool,
    failure: Option<Failure>,
}

/// Fails the calls that are left when the task ends, even if that is because its runtime does.
struct Task(Arc<Shared>);

/// Marks a connection that has gone silent under a call that was then given up.
struct Waiting<'a>(&'a Shared);

impl Connection {
    /// Takes calls at once, and sends them when `stream` is ready.
    pub(crate) fn open(
        runtime: &Handle,
        stream: impl Future<Output = Result<Box<dyn Stream>, Failure>> + Send + 'static,
    ) -> Self {
        let state = State { unsent: greeting::QUESTIONS.to_vec().into(), ..State::default() };
        let shared = Shared {
            state: Mutex::new(state),
            largest_item: usize::MAX.into(),
            meter: Meter::default(),
        };
        let (shared, (open, dropped)) = (Arc::new(shared), oneshot::channel());
        let task = Task(Arc::clone(&shared));
        runtime.spawn(async move {
            if let Either::Right((Err(failure), _)) = select(dropped, pin!(task.run(stream))).await
            {
                task.0.fail(failure);
            }
        });
        Self { shared, _open: open }
    }

    pub(crate) fn takes_calls(&self) -> bool {
        let state = self.shared.state();
        state.failure.is_none() && !state.is_suspect
    }

    pub(crate) fn has_answered(&self) -> bool {
        self.shared.state().has_answered
    }

    /// The size of the largest item that the server may take, as far as is known.
    pub(crate) fn largest_item(&self) -> &AtomicUsize {
        &self.shared.largest_item
    }

    pub(crate) fn meter(&self) -> Meter {
        self.shared.meter.clone()
    }

    /// Fails every call, because the replies can no longer be trusted.
    pub(crate) fn fail(&self, failure: Failure) {
        self.shared.fail(failure);
    }

    /// Sends a command that does nothing, so that it comes to [have answered](Self::has_answered).
    pub(crate) fn nudge(&self) {
        drop(self.shared.send(b"mn\r\n".into(), 1));
    }

    /// Sends `count` commands at once, and gives the reply to each.
    pub(crate) async fn exchange(&self, commands: Vec<u8>, count: usize) -> Replies {
        let replies = self.shared.send(commands, count)?;
        let waiting = Waiting(&self.shared);
        let replies = replies.await.unwrap_or_else(|_| Err(runtime_ended()));
        mem::forget(waiting);
        replies
    }
}

impl Shared {
    fn send(&self, commands: Vec<u8>, count: usize) -> Result<oneshot::Receiver<Replies>, Failure> {
        let (reply, replies) = oneshot::channel();
        let mut state = self.state();
        if let Some(failure) = &state.failure {
            return Err(failure.clone());
        }
        if state.unsent.is_empty() {
            state.unsent = commands.into();
        } else {
            state.unsent.extend(&commands);
        }
        state.calls.push_back((count, reply));
        // A call that is alone has nothing to gain from waiting for the task.
        let is_sent = state.calls.len() == 1 && {
            state.waiting_since = Some(Instant::now());
            matches!(state.write(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(())))
        };
        let waker = state.waker.take_if(|_| !is_sent);
        drop(state);
        waker.into_iter().for_each(Waker::wake);
        Ok(replies)
    }

    fn fail(&self, failure: Failure) {
        let mut state = self.state();
        let failure = state.failure.get_or_insert(failure).clone();
        (state.writer, state.unsent) = (None, VecDeque::new());
        let calls = mem::take(&mut state.calls);
        drop(state);
        for (_, reply) in calls {
            let _ = reply.send(Err(failure.clone()));
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Some(writer) = &mut self.writer else { return Poll::Pending };
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut *writer).poll_write(context, self.unsent.as_slices().0))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => drop(self.unsent.drain(..written)),
            }
        }
        self.unsent = VecDeque::new();
        Pin::new(writer).poll_flush(context)
    }
}

impl Task {
    async fn run(
        &self,
        stream: impl Future<Output = Result<Box<dyn Stream>, Failure>>,
    ) -> Result<(), Failure> {
        let began = Instant::now();
        let (reader, writer) = tokio::io::split(self.0.meter.on(stream.await?));
        {
            let mut state = self.0.state();
            (state.writer, state.waiting_since) = (Some(writer), Some(Instant::now()));
            state.connected_in = began.elapsed();
        }
        // Reading must not wait for the writing: a server whose replies are not read stops reading.
        let reading = self.read(BufReader::with_capacity(BUFFER, reader));
        select(pin!(self.write()), pin!(reading)).await.factor_first().0
    }

    async fn write(&self) -> Result<(), Failure> {
        poll_fn(|context| {
            let mut state = self.0.state();
            state.waker = Some(context.waker().clone());
            if ready!(state.write(context)).is_ok() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
        // The reader fails too, and may first read why the server closed the connection.
        pending().await
    }

    async fn read(
        &self,
        mut from: BufReader<ReadHalf<Metered<Box<dyn Stream>>>>,
    ) -> Result<(), Failure> {
        if let Some(size) = greeting::read(&mut from).await? {
            self.0.largest_item.store(size, Relaxed);
        }
        loop {
            let first = from.fill_buf().await?;
            let count = match self.0.state().calls.front() {
                _ if first.is_empty() => Err(io::ErrorKind::UnexpectedEof.into()),
                Some((count, _)) => Ok(*count),
                None => Err(garbled(first)),
            }?;
            let mut replies = Vec::with_capacity(count);
            for _ in 0..count {
                replies.push(Reply::read(&mut from).await?);
            }
            let mut state = self.0.state();
            let call = state.calls.pop_front();
            (state.waiting_since, state.has_answered) = (Some(Instant::now()), true);
            drop(state);
            if let Some((_, reply)) = call {
                let _ = reply.send(Ok(replies));
            }
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.fail(runtime_ended());
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state();
        // Connecting has a timeout of its own, and may well take longer than one call waits.
        let is_waiting = state.writer.is_some() && !state.calls.is_empty();
        // Connecting may have left the call too little time for a distant server's first reply.
        let first_reply = (!state.has_answered).then(|| state.connected_in * FIRST_REPLY_WITHIN);
        let patience = first_reply.unwrap_or_default().max(SUSPECT_AFTER);
        let is_silent = state.waiting_since.is_some_and(|since| since.elapsed() >= patience);
        state.is_suspect |= is_waiting && is_silent;
    }
}

fn runtime_ended() -> Failure {
    Failure::new(StoreErrorKind::Unavailable, "the connection's tokio runtime has ended")
}

#[cfg(test)]
mod tests {
    use tokio::io::duplex;
    use tokio::time::{sleep, timeout};

    use super::*;

    /// Whether a connection is kept when its first call is given up after half a second.
    async fn outlasts_an_unanswered_call(connects_in: Duration) -> bool {
        let (client, _server) = duplex(BUFFER);
        let connection = Connection::open(&Handle::current(), async move {
            sleep(connects_in).await;
            Ok(Box::new(client) as Box<dyn Stream>)
        });
        let call = connection.exchange(b"mn\r\n".into(), 1);
        assert!(timeout(Duration::from_millis(500), call).await.is_err());
        connection.takes_calls()
    }

    #[tokio::test(start_paused = true)]
    async fn a_distant_server_gets_time_for_its_first_reply() {
        assert!(outlasts_an_unanswered_call(Duration::from_millis(300)).await);
        assert!(outlasts_an_unanswered_call(Duration::from_millis(800)).await);
    }

    #[tokio::test(start_paused = true)]
    async fn a_near_server_that_accepts_and_stays_silent_costs_one_call() {
        assert!(!outlasts_an_unanswered_call(Duration::from_millis(1)).await);
    }
}
