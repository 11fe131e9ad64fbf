use std::num::NonZeroU64;

use larder_slot::{Fields, PREAMBLE};
use larder_store::Lease;

use crate::op::Guard;

/// What a [`Lease`] holds: its token, and where the name stood when it was taken.
#[derive(Clone, Copy)]
pub(crate) struct Grant {
    pub(crate) token: NonZeroU64,
    pub(crate) generation: u64,
    pub(crate) tag_count: u64,
}

impl Grant {
    pub(crate) fn lease(self) -> Lease {
        let fields = [self.token.get(), self.generation, self.tag_count].map(u64::to_be_bytes);
        Lease([&PREAMBLE, fields.as_flattened()].concat())
    }

    pub(crate) fn of(lease: &Lease) -> Option<Self> {
        let mut fields = Fields::after_preamble(&lease.0)?;
        let token = NonZeroU64::new(fields.number()?)?;
        Some(Self { token, generation: fields.number()?, tag_count: fields.number()? })
    }

    /// Passes while the slot has this lease's token.
    pub(crate) fn guard(self) -> Guard {
        let head = [&PREAMBLE[..], &self.token.get().to_be_bytes()].concat();
        Guard { len: head.len(), head }
    }
}
