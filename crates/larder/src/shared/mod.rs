//! The shared tier: how a cache uses a [`Store`](larder_store::Store) so that a fleet acts as one.
//!
//! The rest of the cache knows only [`Fleet`] and its settings. `unshared.rs` stands in for them
//! when the feature is off.

pub mod codec;
mod fetch;
mod fleet;
mod news;
mod put;
mod remote;
mod settings;
mod state;
mod stored;
mod subscription;
mod write;

pub use larder_health::StoreState;

pub(crate) use self::fleet::Fleet;
pub(crate) use self::settings::FleetSettings;
pub use self::settings::Shared;
