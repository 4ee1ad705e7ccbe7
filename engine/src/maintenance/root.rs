//! The engine's part of the label: the last checkpoint, and what the store was formatted with.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use mendb_blockdev::Side;
use zerocopy::{FromBytes, IntoBytes};

use crate::codec::{Decoder, Encode};
use crate::ids::Lsn;
use crate::layout::Layout;
use crate::log::{LogMark, Segments};
use crate::lost::LostRange;
use crate::recovery::{Blank, Summary};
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
    pub media: Media,
}

/// What stands between the store and the loss of a whole device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Media {
    /// The devices of a pair, as they were last opened. Empty without one.
    pub pair: [PathBuf; 2],
    /// A new device that is still being filled.
    pub blank: Option<Blank>,
    /// The archive's folder, and how far it has the log.
    pub archive: Option<(PathBuf, Lsn)>,
    pub full_backup: Option<PathBuf>,
    /// Rows are still being copied in.
    pub unfinished: bool,
}

impl Media {
    fn encode(&self, out: &mut Vec<u8>) {
        let ([first, second], (archive, archived)) = (&self.pair, self.archive.clone().unwrap_or_default());
        for path in [first, second, &archive, &self.full_backup.clone().unwrap_or_default()] {
            out.bytes(path.as_os_str().as_bytes());
        }
        out.int(archived.0);
        out.int(self.blank.map_or(0, |blank| blank.side as u64 + 1));
        out.int(self.blank.map_or(0, |blank| blank.from.into()));
        out.int(self.unfinished.into());
    }

    fn decode(input: &mut Decoder<'_>) -> Option<Media> {
        let mut path = || input.bytes().map(|bytes| PathBuf::from(OsStr::from_bytes(bytes)));
        let (pair, archive, full_backup) = ([path()?, path()?], path()?, path()?);
        let given = |path: PathBuf| Some(path).filter(|path| !path.as_os_str().is_empty());
        let (archived, side, from) = (input.lsn()?, input.int::<usize>()?, input.int()?);
        Some(Media {
            pair,
            blank: [None, Some(Side::A), Some(Side::B)].get(side)?.map(|side| Blank { side, from }),
            archive: given(archive).map(|dir| (dir, archived)),
            full_backup: given(full_backup),
            unfinished: input.int::<u8>()? != 0,
        })
    }
}

impl Root {
    pub(crate) fn new(layout: Layout, log_size: Option<u32>, log: LogMark, media: Media) -> Root {
        let (starts, index, lost) = Default::default();
        Root { layout, log_size, log, starts, index, lost, scrub_zone: 0, scrubbed_at: 0, media }
    }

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
        self.media.encode(&mut out);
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
            media: Media::decode(input)?,
        })
    }
}
