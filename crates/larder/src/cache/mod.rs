//! The public handle.

// The API docs list the methods in this order.
mod read;
mod write;

mod context;
mod drain;
mod inspect;
mod loader;
mod settings;

use std::convert::Infallible;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

pub use self::context::Load;
#[cfg(any(feature = "macros", feature = "tower"))]
pub(crate) use self::loader::Given;
pub(crate) use self::loader::OwnLoader;
pub use self::settings::CacheSettings;
use crate::parts::Parts;

/// An async loading cache from `K` to `V`, whose loader fails with `E`.
///
/// Make one with [`builder`](Self::builder). It is a handle: clones are cheap, and are the same
/// cache. Dropping the last one ends the cache's tasks, running loads included.
///
/// Every hit clones the value, so put a large one in an [`Arc`].
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// use std::time::Duration;
/// use larder::Cache;
///
/// let lengths: Cache<String, usize, String> = Cache::stale_while_revalidate()
///     .ttl(Duration::from_secs(30))
///     .build(|word: String| async move { Ok(word.len()) })?;
///
/// assert_eq!(lengths.get("larder").await?, 6);
/// assert!(lengths.invalidate("larder").await?);
/// # Ok(()) }
/// ```
///
/// # Reading
///
/// | To read | Call | Variants |
/// |---|---|---|
/// | Through the cache's loader | [`get`](Self::get) | [`get_many`](Self::get_many) for several keys; [`get_reading`](Self::get_reading) also tells the age |
/// | Without loading | [`get_if_present`](Self::get_if_present) | [`get_if_stored`](Self::get_if_stored) also asks a shared store |
/// | With a future for this call, which may borrow | [`get_scoped`](Self::get_scoped) | [`get_blocking`](Self::get_blocking) on a thread, with no runtime |
/// | With a loader for this call, which outlives it | [`get_with`](Self::get_with) | [`get_with_context`](Self::get_with_context) to tag the value |
///
/// # Writing
///
/// The first column also reaches a shared store. The second is synchronous and cannot fail.
///
/// | To | `async` | In this process |
/// |---|---|---|
/// | Store a value | [`insert`](Self::insert) | [`insert_local`](Self::insert_local) |
/// | Store it with a TTL or tags | [`insert_with`](Self::insert_with) | [`insert_local_with`](Self::insert_local_with) |
/// | Drop a value | [`invalidate`](Self::invalidate) | [`invalidate_local`](Self::invalidate_local) |
/// | Take it out | [`remove`](Self::remove) | [`remove_local`](Self::remove_local) |
/// | Drop many | [`invalidate_tag`](Self::invalidate_tag) | [`invalidate_local_if`](Self::invalidate_local_if) |
/// | Drop all | [`clear`](Self::clear) | [`clear_local`](Self::clear_local) |
/// | Load it again now | [`refresh`](Self::refresh) | |
/// | Read and write it in one step | | [`update_local`](Self::update_local) |
///
/// # Looking after it
///
/// | To | Call |
/// |---|---|
/// | See what it holds | [`len`](Self::len), [`peek`](Self::peek), [`entries`](Self::entries) |
/// | See how it is doing, and how it is set | [`stats`](Self::stats), [`settings`](Self::settings) |
/// | Resize it, or switch it off | [`set_capacity`](Self::set_capacity), [`disable`](Self::disable) |
/// | Free what has expired, at once | [`purge_expired`](Self::purge_expired) |
pub struct Cache<K, V, E, L = WithLoader> {
    pub(crate) parts: Arc<Parts<K, V, E>>,
    loader: Option<Arc<OwnLoader<K, V, E>>>,
    /// False for the handle in a loader's context, which must not keep its own load running.
    is_owner: bool,
    has_loader: PhantomData<fn() -> L>,
}

/// A [`Cache`] with no loader and no errors, for code that inserts values itself or computes them
/// without failing. [`build_manual`](crate::Builder::build_manual) makes one.
///
/// ```
/// # fn main() -> Result<(), larder::ConfigError> {
/// struct Sessions {
///     users: larder::ManualCache<String, u64>,
/// }
///
/// let sessions = Sessions { users: larder::Cache::builder().capacity(1_000).build_manual()? };
/// sessions.users.insert_local("token".into(), 7);
/// assert_eq!(sessions.users.get_if_present("token"), Some(7));
/// # Ok(()) }
/// ```
pub type ManualCache<K, V> = Cache<K, V, Infallible, WithoutLoader>;

/// A [`Cache`] whose reads bring their own loader, which fails with `E`.
/// [`build_without_loader`](crate::Builder::build_without_loader) makes one.
///
/// ```
/// # fn main() -> Result<(), Box<dyn std::error::Error>> {
/// let numbers: larder::CacheWithoutLoader<String, u32, std::num::ParseIntError> =
///     larder::Cache::builder().build_without_loader()?;
/// assert_eq!(numbers.get_blocking("42", || "42".parse())?, 42);
/// # Ok(()) }
/// ```
pub type CacheWithoutLoader<K, V, E> = Cache<K, V, E, WithoutLoader>;

/// Marks a [`Cache`] that has a loader of its own. This is the default.
#[derive(Debug)]
pub enum WithLoader {}

/// Marks a [`Cache`] from [`build_without_loader`](crate::Builder::build_without_loader), which is
/// read with [`get_with`](Cache::get_with) and its kin. `get` on it does not compile:
///
/// ```compile_fail,E0599
/// # async fn example() -> Result<(), larder::ConfigError> {
/// let cache = larder::Cache::<u32, u32, String>::pull_through().build_without_loader()?;
/// cache.get(&1).await;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub enum WithoutLoader {}

/// Holds for a [`Cache`] with a loader of its own. It is there so that a call that needs a loader says so.
#[diagnostic::on_unimplemented(
    message = "this cache has no loader of its own",
    label = "this call needs one",
    note = "to read without loading, call `get_if_present`",
    note = "to load, pass a loader to `get_with`, `get_scoped`, `get_blocking` or `with_loader`"
)]
pub trait HasLoader: sealed::Sealed {}

// On the cache and not on its marker, since the compiler shows the message only for the receiver.
impl<K, V, E> HasLoader for Cache<K, V, E> {}

mod sealed {
    pub trait Sealed {}
    impl<K, V, E> Sealed for super::Cache<K, V, E> {}
}

impl<K, V, E, L> Cache<K, V, E, L> {
    pub(crate) fn new(parts: Arc<Parts<K, V, E>>, loader: Option<Arc<OwnLoader<K, V, E>>>) -> Self {
        parts.add_handle();
        Self { parts, loader, is_owner: true, has_loader: PhantomData }
    }

    fn lent(parts: &Arc<Parts<K, V, E>>, loader: Option<&Arc<OwnLoader<K, V, E>>>) -> Self {
        let (parts, loader) = (Arc::clone(parts), loader.cloned());
        Self { parts, loader, is_owner: false, has_loader: PhantomData }
    }
}

impl<K, V, E, L> Clone for Cache<K, V, E, L> {
    fn clone(&self) -> Self {
        Self::new(Arc::clone(&self.parts), self.loader.clone())
    }
}

impl<K, V, E, L> Drop for Cache<K, V, E, L> {
    fn drop(&mut self) {
        if self.is_owner {
            self.parts.drop_handle();
        }
    }
}

/// Shows no keys or values.
impl<K, V, E, L> fmt::Debug for Cache<K, V, E, L> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("name", &self.parts.name)
            .field("len", &self.parts.entries.len())
            .field("capacity", &self.parts.entries.capacity())
            .finish_non_exhaustive()
    }
}
