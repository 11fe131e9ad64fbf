use std::fmt::Debug;

/// A setting that cannot work. Its message names the setting, the value and what is allowed.
///
/// ```
/// let built = larder::Cache::<u32, u32, String>::pull_through().capacity(0).build_without_loader();
/// let error = built.unwrap_err();
/// assert_eq!(error.setting(), "capacity");
/// assert!(error.to_string().starts_with("capacity is 0, but must be at least 1"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{setting} is {value}, but must be {allowed}{hint}")]
pub struct ConfigError {
    setting: &'static str,
    value: String,
    allowed: &'static str,
    hint: &'static str,
}

impl ConfigError {
    /// The name of the method that took the value.
    pub fn setting(&self) -> &str {
        self.setting
    }

    /// The value, as text.
    pub fn value(&self) -> &str {
        &self.value
    }

    /// What is allowed, in words.
    pub fn allowed(&self) -> &str {
        self.allowed
    }

    pub(crate) fn check(
        is_valid: bool,
        setting: &'static str,
        value: impl Debug,
        allowed: &'static str,
    ) -> Result<(), Self> {
        if is_valid {
            Ok(())
        } else {
            Err(Self { setting, value: format!("{value:?}"), allowed, hint: "" })
        }
    }

    pub(crate) fn check_positive(setting: &'static str, value: u64) -> Result<(), Self> {
        Self::check(value > 0, setting, value, "at least 1")
    }

    pub(crate) fn check_capacity(capacity: usize) -> Result<(), Self> {
        let hint = "; to switch a cache off, call `disable` on it, or build it with `capacity_or_disabled`";
        Self::check_positive("capacity", capacity as u64).map_err(|error| Self { hint, ..error })
    }

    pub(crate) fn check_share(setting: &'static str, value: f64) -> Result<(), Self> {
        Self::check((0.0..=1.0).contains(&value), setting, value, "from 0 to 1")
    }
}
