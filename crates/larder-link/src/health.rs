use larder_store::StoreError;

/// How much of the store answers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Availability {
    #[default]
    Up,
    /// Some servers are down, and the keys of the others work.
    PartlyDown,
    /// No key works.
    Down,
}

#[derive(Clone, Debug)]
pub struct Health {
    pub availability: Availability,
    /// Why it is not up.
    pub cause: Option<StoreError>,
    /// Whether some invalidation has yet to reach the store.
    pub writes_owed: bool,
}
