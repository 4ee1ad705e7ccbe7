//! The engine's part of the label: the last checkpoint, and what the store was formatted with.

use zerocopy::{FromBytes, IntoBytes};

use crate::codec::{Decoder, Encode};
use crate::ids::Lsn;
use crate::layout::Layout;
use crate::log::{LogMark, Segments};
use crate::lost::LostRange;
use crate::recovery::Summary;
use crate::txn::LostRanges;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Root {
    pub layout: Layout,
    pub log_size: Option<u32>,
    pub log: LogMark,
    /// Where earlier checkpoints began, at most one a segment. Records can be read in order from these.
    pub starts: Vec<Lsn>,
    pub index: Vec<Summary>,
    pub lost: Vec<LostRange>,
    /// The zone that the background scrub has reached.
    pub scrub_zone: u32,
    /// When the last scrub ended, in seconds since 1970; zero for never.
    pub scrubbed_at: u64,
}

impl Root {
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.int(self.layout.page_size as u64);
        out.int(self.log_size.unwrap_or(0).into());
        self.log.encode(&mut out);
        out.int(self.starts.len() as u64);
        self.starts.iter().for_each(|start| out.int(start.0));
        out.bytes(self.index.as_bytes());
        LostRanges::encode(&self.lost, &mut out);
        out.int(self.scrub_zone.into());
        out.int(self.scrubbed_at);
        out
    }

    /// Later releases may add fields at the end.
    pub(crate) fn decode(bytes: &[u8], volume_zones: u32) -> Option<Root> {
        let input = &mut Decoder(bytes);
        Some(Root {
            layout: Layout::new(input.int()?)?,
            log_size: Some(input.int().filter(|zones| *zones <= Segments::MAX)?).filter(|zones| *zones > 0),
            log: LogMark::decode(input, volume_zones)?,
            starts: input.list(Decoder::lsn)?,
            index: <[Summary]>::ref_from_bytes(input.bytes()?).ok()?.to_vec(),
            lost: LostRanges::decode(input)?,
            scrub_zone: input.int()?,
            scrubbed_at: input.int::<u64>()?.min(1 << 40),
        })
    }
}
