pub use larder_store_error::{Refusal, StoreError, StoreErrorKind};
