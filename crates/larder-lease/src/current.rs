//! Finding out which generation is current, without fetching its log.

use larder_store::{Namespace, StoreError};

use crate::client::Client;
use crate::dispatch::run;
use crate::generation::{self, Generation, LastGeneration};
use crate::op::{Answer, Op, generation_label};
use crate::server::Server;

/// What a look at the generation showed.
#[derive(Clone, Copy)]
pub(crate) struct Current {
    pub(crate) id: u64,
    /// How many tags have been invalidated in it. A label does not tell.
    pub(crate) count: Option<u64>,
}

/// One look at the generation.
pub(crate) enum Look {
    Head {
        guess: u64,
    },
    Label {
        guess: u64,
    },
    Whole {
        guess: u64,
    },
    /// Makes this the generation, if there is none.
    Offer(Generation),
}

impl Look {
    /// The look that moves the fewest bytes.
    pub(crate) fn brief(server: &impl Server, namespace: &Namespace) -> Self {
        let (guess, is_labelled) = namespace.state::<LastGeneration>().get();
        match (server.runs_scripts(), is_labelled) {
            (true, _) => Self::Head { guess },
            (false, true) => Self::Label { guess },
            (false, false) => Self::Whole { guess },
        }
    }

    /// The look of a read. A member's first that `claims` offers a generation, and one fetches the log if the
    /// cache has asked for that.
    pub(crate) fn of_read(server: &impl Server, namespace: &Namespace, claims: bool) -> Self {
        let brief = Self::brief(server, namespace);
        match brief.guess() {
            0 if claims => Self::Offer(Generation::random()),
            0 => Self::Whole { guess: 0 },
            guess if Client::of(namespace).is_some_and(|it| it.tag_log.take_wish()) => {
                Self::Whole { guess }
            }
            _ => brief,
        }
    }

    /// The generation that it is likely to find.
    pub(crate) fn guess(&self) -> u64 {
        match self {
            Self::Head { guess } | Self::Label { guess } | Self::Whole { guess } => *guess,
            Self::Offer(offer) => offer.id,
        }
    }

    pub(crate) fn op<'a>(&self, key: &'a str) -> Op<'a> {
        match self {
            Self::Head { .. } | Self::Label { .. } => Op::Peek(key),
            Self::Whole { .. } => Op::Get(key),
            Self::Offer(offer) => Op::GetOrAdd(key, offer.payload()),
        }
    }

    /// Takes in the answer to its operation. `None` if the generation is missing or unreadable.
    pub(crate) async fn finish(
        self,
        server: &impl Server,
        namespace: &Namespace,
        key: &str,
        answer: Answer,
    ) -> Result<Option<Current>, StoreError> {
        let whole = match (self, answer) {
            (Self::Label { guess }, Answer::Glimpsed(glimpse)) => {
                let is_whole = generation::marks_in(glimpse.len).is_some();
                if is_whole && glimpse.head.label == Some(generation_label(guess)) {
                    return Ok(Some(Current { id: guess, count: None }));
                }
                let answer = Box::pin(run(server, namespace, Op::Get(key))).await?;
                Generation::found(namespace, answer)?
            }
            (_, Answer::Glimpsed(glimpse)) => {
                let Some((id, count)) = Generation::glimpsed(&glimpse) else { return Ok(None) };
                namespace.state::<LastGeneration>().set(id, false);
                Client::of(namespace).inspect(|client| client.tag_log.count(count));
                return Ok(Some(Current { id, count: Some(count) }));
            }
            (Self::Offer(offer), answer) => {
                Generation::or_added(namespace, answer.item()?.as_ref(), Some(offer))
            }
            (_, answer) => Generation::found(namespace, answer)?,
        };
        Ok(whole.as_ref().map(Current::of))
    }
}

impl Current {
    pub(crate) fn of(generation: &Generation) -> Self {
        Self { id: generation.id, count: Some(generation.count()) }
    }
}
