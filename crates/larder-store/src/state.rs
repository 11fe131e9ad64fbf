use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::OnceLock;

/// One value of each type that is asked for. A list that only grows is read without a lock.
#[derive(Debug, Default)]
pub(crate) struct States(AssertUnwindSafe<OnceLock<Box<State>>>);

#[derive(Debug)]
struct State {
    value: Box<dyn Any + Send + Sync>,
    others: States,
}

impl States {
    pub(crate) fn get<T: Default + Send + Sync + 'static>(&self) -> &T {
        let new = || Box::new(State { value: Box::<T>::default(), others: Self::default() });
        let state = self.0.get_or_init(new);
        state.value.downcast_ref().unwrap_or_else(|| state.others.get())
    }
}
