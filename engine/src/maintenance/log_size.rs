//! How large the log is. Sizes are in zones, each of which holds 1 MiB of log twice.
//!
//! The log need only reach back to the last checkpoint and the oldest snapshot, so its size sets how often checkpoints
//! come. A larger log takes space and makes a restart read more; a smaller one has hot pages written more often.

use mendb_blockdev::{Volume, ZONE_BYTES};

use crate::log::Segments;

pub(crate) const MIN_LOG: u32 = 4;
/// What restart may have to analyse is about as much.
const MAX_TARGET: u64 = 1024;

#[derive(Clone, Copy)]
pub(super) struct LogSizePolicy {
    /// The size that the store was formatted with, if any.
    pub fixed: Option<u32>,
    pub cache_bytes: u64,
}

/// The three sizes at which something happens.
#[derive(Clone, Copy)]
pub(crate) struct LogSize {
    /// Checkpoints keep the log near this.
    pub target: u32,
    /// It grows this far while a checkpoint is under way. Beyond it, writers wait for the checkpoint.
    pub soft_limit: u32,
    /// It grows this far for a large transaction or an old snapshot. Beyond it, those end.
    pub limit: u32,
}

impl LogSizePolicy {
    /// For a store whose pages take `data_bytes` in memory, and `index_bytes` in the index.
    pub(super) fn size(self, volume: &Volume, data_bytes: u64, index_bytes: u64) -> LogSize {
        // A checkpoint may have all cached pages to write, and all of the index. With this much log in between, that
        // costs about as much again as the log did.
        let pays_for_pages = self.cache_bytes.min(data_bytes) / 8 * 3;
        let pays_for_index = 8 * index_bytes;
        // A store that fills a large cache would otherwise be written over and over on its way there.
        let head_start = (self.cache_bytes / 16 * 3).min(6 * data_bytes);
        let wanted = (pays_for_pages.max(pays_for_index).max(head_start) / ZONE_BYTES).min(MAX_TARGET) as u32;
        let target = match self.fixed {
            Some(zones) => zones,
            None if volume.grows() => wanted.max(2 * MIN_LOG),
            None => wanted.min(volume.zones() / 16).max(MIN_LOG),
        };
        let limit = match self.fixed {
            Some(zones) => zones.saturating_mul(4),
            None if volume.grows() => (4 * target).max(1024),
            None => volume.zones() / 5 * 3,
        };
        let limit = limit.min(Segments::MAX);
        // Far beyond its cache, a store has all of that to write in each checkpoint, and writers would wait meanwhile.
        let for_whole_cache = match self.fixed {
            None if volume.grows() => {
                (data_bytes.saturating_sub(self.cache_bytes.saturating_mul(8)) / 24).min(self.cache_bytes / 3)
                    / ZONE_BYTES
            }
            _ => 0,
        };
        let leeway = ((target + 8) / 16 + 1).max(for_whole_cache.min(target.into()) as u32);
        LogSize { target, soft_limit: (target + leeway).min(limit), limit }
    }
}

#[cfg(test)]
mod tests {
    use mendb_blockdev::FormatOptions;
    use mendb_blockdev::sim::Simulator;

    use super::*;

    #[test]
    fn only_a_growing_store_far_beyond_its_cache_lets_its_log_pass_the_target_by_much() {
        let leeway = |device, data_mib: u64| {
            let volume = Volume::format(device, &FormatOptions::default()).unwrap();
            let size = LogSizePolicy { fixed: None, cache_bytes: 96 << 20 }.size(&volume, data_mib << 20, 0);
            size.soft_limit - size.target
        };
        assert_eq!([96, 768, 1248, 1 << 20].map(|data| leeway(Simulator::file(1), data)), [3, 3, 20, 32]);
        assert_eq!(leeway(Simulator::new(1, 4 << 30), 3000), 3);
    }
}
