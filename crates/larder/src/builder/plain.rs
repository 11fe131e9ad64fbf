//! The settings that do not depend on a cache's types, and their check.

use std::time::Duration;

use larder_fifo::Eviction;

use crate::config_error::ConfigError;
use crate::entries::{Ageing, Zone};
use crate::sampler::Rate;

pub(super) struct Plain {
    pub(super) ageing: Ageing,
    pub(super) eviction: Eviction,
    pub(super) capacity: usize,
    pub(super) is_enabled: bool,
    pub(super) max_weight: u64,
    pub(super) load_timeout: Duration,
    pub(super) error_ttl: Duration,
    pub(super) max_batch_size: usize,
    pub(super) batch_window: Option<Duration>,
    pub(super) max_concurrent_loads: Option<usize>,
    pub(super) daily_times: Vec<(u8, u8)>,
    pub(super) daily_zone: Zone,
    pub(super) record_stats: bool,
}

impl Plain {
    pub(super) fn new(ageing: Ageing) -> Self {
        Self {
            ageing,
            eviction: Eviction::Adaptive,
            capacity: usize::MAX,
            is_enabled: true,
            max_weight: u64::MAX,
            load_timeout: Duration::from_secs(60),
            error_ttl: Duration::ZERO,
            max_batch_size: usize::MAX,
            batch_window: None,
            max_concurrent_loads: None,
            daily_times: Vec::new(),
            daily_zone: Zone::Utc,
            record_stats: false,
        }
    }

    pub(super) fn check(
        &self,
        sampling: Option<Rate>,
        loads_one_key: bool,
    ) -> Result<(), ConfigError> {
        ConfigError::check_capacity(self.capacity)?;
        ConfigError::check_positive("max_weight", self.max_weight)?;
        ConfigError::check_positive("max_batch_size", self.max_batch_size as u64)?;
        ConfigError::check_positive(
            "max_concurrent_loads",
            self.max_concurrent_loads.unwrap_or(1) as u64,
        )?;
        ConfigError::check_share("refresh_ahead", self.ageing.refresh_ahead)?;
        ConfigError::check_share("ttl_jitter", self.ageing.ttl_jitter)?;
        match sampling {
            Some(Rate::Every(n)) => ConfigError::check_positive("sample_every", n)?,
            Some(Rate::Probability(p)) => ConfigError::check_share("sample_randomly", p)?,
            None => {}
        }
        for &time @ (hour, minute) in &self.daily_times {
            let allowed = "an hour from 0 to 23 and a minute from 0 to 59";
            ConfigError::check(hour < 24 && minute < 60, "evict_daily_at", time, allowed)?;
        }
        let is_a_zone = !matches!(self.daily_zone, Zone::OffsetMinutes(..=-1_440 | 1_440..));
        ConfigError::check(is_a_zone, "daily_zone", self.daily_zone, "less than a day from UTC")?;
        let Some(window) = self.batch_window else { return Ok(()) };
        let allowed = "left out for a loader of one key; build_batched takes a batch loader";
        ConfigError::check(!loads_one_key, "batch_window", window, allowed)
    }
}
