//! A service's processes, and the faults that happen to them and to their servers.

mod callers;
mod loader;
mod process;
mod recorder;
mod value;
mod worker;

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use larder::StoreState;
use larder_checker::{Fault, History, Key, Time};
use larder_store::Refusal;
use tokio::sync::oneshot;

use self::callers::Callers;
use self::loader::Loader;
pub(crate) use self::loader::OriginFailed;
pub(crate) use self::process::Process;
use self::recorder::Recorder;
pub(crate) use self::value::Value;
use self::worker::Worker;
use crate::clock::{self, now};
use crate::dice::Dice;
use crate::service::Service;
use crate::store::{Client, Condition, Network, Reach};

type Cache = larder::Cache<Key, Value, OriginFailed>;

/// Shorter than the slowest loads.
const GRACE: Duration = Duration::from_millis(300);

pub(crate) struct Fleet {
    service: Arc<Service>,
    pub(crate) network: Option<Arc<Network>>,
    state: Mutex<State>,
}

struct State {
    /// The process that runs in each slot, if any does.
    slots: Vec<Option<Member>>,
    /// Indexed by the processes' numbers, and filled in as each ends.
    histories: Vec<History>,
    faults: Vec<(Fault, Range<Time>)>,
    dice: Dice,
}

#[derive(Clone)]
struct Member {
    process: Process,
    worker: Worker,
    client: Option<Client>,
}

impl Member {
    /// Tells whether all its writes have reached the store.
    async fn drain(&self) -> bool {
        let (worker, (tell, told)) = (self.worker.clone(), oneshot::channel());
        self.process.spawn(async move {
            let mut has_drained = true;
            for cache in worker.caches().rev() {
                has_drained &= cache.drain(GRACE).await.is_ok();
            }
            let _ = tell.send(has_drained);
        });
        told.await.expect("its process goes on until it has drained")
    }
}

/// What all the processes hold at one moment.
#[derive(Default)]
pub(crate) struct Holdings {
    pub(crate) entries: usize,
    pub(crate) flights: usize,
    pub(crate) open_calls: usize,
}

impl Fleet {
    /// Starts the processes, their callers and the faults.
    pub(crate) fn start(service: Arc<Service>, dice: &mut Dice) -> Arc<Self> {
        let network = service.sharing.as_ref().map(|sharing| Network::new(sharing.layout));
        let (slots, histories, faults) = (vec![None; service.processes], Vec::new(), Vec::new());
        let state = Mutex::new(State { slots, histories, faults, dice: dice.fork() });
        let fleet = Arc::new(Self { service: Arc::clone(&service), network, state });
        (0..service.processes).for_each(|slot| fleet.start_worker(slot));
        for (number, stream) in (0..).zip(service.streams.clone()) {
            tokio::spawn(
                Callers {
                    fleet: Arc::clone(&fleet),
                    stream,
                    number,
                    dice: dice.fork(),
                    keys_taken: 0,
                }
                .run(),
            );
        }
        for (fault, span) in service.faults.clone() {
            tokio::spawn(Arc::clone(&fleet).suffer(fault, span));
        }
        fleet
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("a run ends with its first panic")
    }

    fn member(&self, slot: usize) -> Member {
        self.state().slots[slot].clone().expect("a slot has one fault at a time")
    }

    fn start_worker(&self, slot: usize) {
        let (mut state, sharing) = (self.state(), self.service.sharing.as_ref());
        let recorder = Recorder::new(History {
            slot,
            trust_in_outage: sharing.and_then(|it| it.trust_in_outage).unwrap_or_default(),
            local_ttl: sharing.and_then(|it| it.local_ttl),
            ..History::default()
        });
        let (service, dice) = (Arc::clone(&self.service), Mutex::new(state.dice.fork()));
        let loader = Arc::new(Loader { service, process: state.histories.len(), recorder, dice });
        let (process, client) = (Process::default(), self.network.as_ref().map(Client::new));
        let worker = process.enter(|| Worker::new(loader, client.as_ref()));
        state.histories.push(History::default());
        state.slots[slot] = Some(Member { process, worker, client });
    }

    fn end_worker(&self, Member { process, worker, client }: Member, died: Option<Time>) {
        process.end();
        self.state().histories[worker.loader.process] =
            History { died, ..worker.loader.recorder.close() };
        if let Some((network, client)) = self.network.as_ref().zip(client) {
            network.cut(&client);
            network.set_reach(&client, Reach::Nothing);
        }
    }

    /// A call for a slot that is empty is lost.
    fn spawn_in<F: Future<Output = ()> + Send + 'static>(
        &self,
        slot: usize,
        task: impl FnOnce(Worker) -> F,
    ) {
        if let Some(member) = &self.state().slots[slot] {
            member.process.spawn(task(member.worker.clone()));
        }
    }

    async fn suffer(self: Arc<Self>, fault: Fault, span: Range<Time>) {
        clock::sleep_until(span.start).await;
        let (network, began) = (self.network.as_ref().expect("only a fleet has faults"), now());
        let client = |slot| self.member(slot).client.expect("only a fleet has faults");
        let with_reach = async |slot, reach| {
            network.set_reach(&client(slot), reach);
            clock::sleep_until(span.end).await;
            network.set_reach(&client(slot), Reach::All);
        };
        let in_condition = async |server, condition| {
            network.set_condition(server, condition);
            clock::sleep_until(span.end).await;
            network.set_condition(server, Condition::Healthy);
        };
        match fault {
            Fault::KillWorker(slot) | Fault::DrainWorker(slot) => {
                let member =
                    self.state().slots[slot].take().expect("a slot has one fault at a time");
                let has_drained = fault == Fault::DrainWorker(slot) && member.drain().await;
                self.end_worker(member, (!has_drained).then(now));
                clock::sleep_until(span.end).await;
                self.start_worker(slot);
            }
            Fault::PauseWorker(slot) => {
                let Member { process, worker, .. } = self.member(slot);
                process.pause();
                clock::sleep_until(span.end).await;
                process.resume();
                worker.loader.recorder.note(|history| {
                    history.pauses.push(began..now());
                    history.stalls.push(began..now());
                });
            }
            Fault::Cut(slot) => network.cut(&client(slot)),
            Fault::BlackHole(slot) => with_reach(slot, Reach::Nothing).await,
            Fault::HoldReplies(slot) => with_reach(slot, Reach::NoReplies).await,
            Fault::LoseBroadcasts(slot) => with_reach(slot, Reach::NoBroadcasts).await,
            Fault::RestartServer(it) | Fault::StopServer(it) => {
                in_condition(it, Condition::Dead).await
            }
            Fault::PauseServer(it) => in_condition(it, Condition::Frozen).await,
            Fault::FillServer(it) => in_condition(it, Condition::Refusing(Refusal::NoRoom)).await,
            Fault::RefuseAll(it) => {
                in_condition(it, Condition::Refusing(Refusal::NotServing)).await
            }
            Fault::RefuseWrites(it) => {
                in_condition(it, Condition::Refusing(Refusal::NoWrites)).await
            }
            Fault::Evict(server) => {
                let mut dice = self.state().dice.fork();
                while clock::elapsed() < span.end {
                    network.evict(server, || dice.chance(0.1));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
            Fault::Failover(server) => {
                network.stop_replicating(server);
                clock::sleep_until(span.end).await;
                network.fail_over(server);
            }
            Fault::Burst => unreachable!("a burst is drawn as a stream"),
        }
        self.state().faults.push((fault, began..now()));
    }

    /// Looks at each process, and notes which tell of trouble with the store.
    pub(crate) fn inspect(&self) -> Holdings {
        let mut holdings = Holdings::default();
        for Member { worker, .. } in self.state().slots.iter().flatten() {
            holdings.open_calls += worker.loader.recorder.open_calls();
            for cache in worker.caches() {
                holdings.entries += cache.len();
                holdings.flights += cache.loads_in_flight();
                if cache.store_state().is_some_and(|state| state != StoreState::InUse) {
                    worker.loader.recorder.note(|history| history.alarms.push(now()));
                }
            }
        }
        holdings
    }

    /// Ends every process, and gives their histories and the faults.
    pub(crate) fn finish(&self) -> (Vec<History>, Vec<(Fault, Range<Time>)>) {
        let members = std::mem::take(&mut self.state().slots);
        members.into_iter().flatten().for_each(|member| self.end_worker(member, None));
        let mut state = self.state();
        state.faults.sort_by_key(|(_, span)| span.start);
        (std::mem::take(&mut state.histories), std::mem::take(&mut state.faults))
    }
}
