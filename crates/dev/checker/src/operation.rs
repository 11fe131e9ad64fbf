//! What a caller asks of a cache.

use serde::{Deserialize, Serialize};

/// A cache's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key(pub u32);

/// A tag, which [`KeyTerms`](crate::KeyTerms) gives to keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Tag(pub u32);

impl Tag {
    /// What the cache is told.
    pub fn name(self) -> String {
        format!("tag-{}", self.0)
    }
}

/// A call of the method of that name, or of one that promises the same.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
#[expect(missing_docs)]
pub enum Operation {
    Get(Key),
    GetMany(Vec<Key>),
    GetScoped(Key),
    GetBlocking(Key),
    GetIfPresent(Key),
    GetIfStored(Key),
    /// Removes this process's copy, if it has one, and returns it.
    UpdateLocal(Key),
    Refresh(Key),
    Invalidate(Key),
    Insert(Key),
    InvalidateTag(Tag),
    Clear,
}

/// The values that a write does away with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Reach {
    Key(Key),
    Tag(Tag),
    All,
}

impl Operation {
    /// The method's name.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Get(_) => "get",
            Self::GetMany(_) => "get_many",
            Self::GetScoped(_) => "get_scoped",
            Self::GetBlocking(_) => "get_blocking",
            Self::GetIfPresent(_) => "get_if_present",
            Self::GetIfStored(_) => "get_if_stored",
            Self::UpdateLocal(_) => "update_local",
            Self::Refresh(_) => "refresh",
            Self::Invalidate(_) => "invalidate",
            Self::Insert(_) => "insert",
            Self::InvalidateTag(_) => "invalidate_tag",
            Self::Clear => "clear",
        }
    }

    /// The keys whose values it returns.
    pub(crate) fn reads(&self) -> &[Key] {
        match self {
            Self::Get(key)
            | Self::GetScoped(key)
            | Self::GetBlocking(key)
            | Self::GetIfPresent(key)
            | Self::GetIfStored(key)
            | Self::UpdateLocal(key)
            | Self::Refresh(key) => std::slice::from_ref(key),
            Self::GetMany(keys) => keys,
            _ => &[],
        }
    }

    pub(crate) fn writes(&self) -> Option<Reach> {
        match *self {
            Self::Refresh(key) | Self::Invalidate(key) | Self::Insert(key) => Some(Reach::Key(key)),
            Self::InvalidateTag(tag) => Some(Reach::Tag(tag)),
            Self::Clear => Some(Reach::All),
            _ => None,
        }
    }

    /// Whether it loads what it does not find, so that it returns a value even with no store.
    pub(crate) fn reads_through(&self) -> bool {
        matches!(self, Self::Get(_) | Self::GetMany(_) | Self::GetScoped(_) | Self::GetBlocking(_))
    }

    pub(crate) fn is_refresh(&self) -> bool {
        matches!(self, Self::Refresh(_))
    }

    pub(crate) fn may_load(&self) -> bool {
        self.reads_through() || self.is_refresh()
    }
}
