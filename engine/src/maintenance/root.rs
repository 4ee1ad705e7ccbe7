//! The engine's part of the label: the last checkpoint, and what the store was formatted with.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use mendb_blockdev::Side;

use crate::codec::{Decoder, Encode};
use crate::ids::Lsn;
use crate::layout::{Format, Layout, Redundancy};
use crate::log::{LogMark, Segments};
use crate::lost::LostRange;
use crate::recovery::{Census, IndexRoot, NewDevice};
use crate::stripe::{Dictionary, Generation, StripeId};
use crate::txn::LostRanges;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Root {
    pub layout: Layout,
    /// The log's size in zones, where the store was formatted with one.
    pub log_size: Option<u32>,
    pub log: LogMark,
    /// Where earlier checkpoints began, at most one a segment. Records can be read in order from these.
    pub starts: Vec<Lsn>,
    pub index: IndexRoot,
    pub lost: Vec<LostRange>,
    /// The stripe that the background scrub has reached.
    pub scrub_position: StripeId,
    /// When the last scrub ended, in seconds since 1970; zero for never.
    pub scrubbed_at: u64,
    pub media: Media,
    /// The mark of a clean close: no write has been attempted beyond this stripe's recorded groups.
    pub parked: Option<Generation>,
    pub dictionary: Option<Arc<Dictionary>>,
    /// `None` until the index is first saved.
    pub census: Option<Census>,
}

/// What stands between the store and the loss of a whole device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Media {
    /// The devices of a pair, as they were last opened. Empty without one.
    pub pair: [PathBuf; 2],
    /// One that is still being filled.
    pub new_device: Option<NewDevice>,
    /// The archive's folder, and how far it has the log.
    pub archive: Option<(PathBuf, Lsn)>,
    /// Why the archive could not be written at the last checkpoint, so that `status` can tell of a closed store.
    pub archive_errno: Option<i32>,
    pub full_backup: Option<PathBuf>,
    /// A restore or a salvage is still filling the store.
    pub unfinished: bool,
}

impl Media {
    fn encode(&self, out: &mut Vec<u8>) {
        let [first, second] = &self.pair;
        let (archive, archived) = self.archive.clone().unwrap_or_default();
        for path in [first, second, &archive, &self.full_backup.clone().unwrap_or_default()] {
            out.bytes(path.as_os_str().as_bytes());
        }
        out.int(archived.0);
        out.int(self.new_device.map_or(0, |device| device.side as u64 + 1));
        out.int(self.new_device.map_or(0, |device| device.next.0.into()));
        out.int(self.unfinished.into());
    }

    fn decode(input: &mut Decoder<'_>) -> Option<Media> {
        let mut path = || input.bytes().map(|bytes| PathBuf::from(OsStr::from_bytes(bytes)));
        let given = |path: PathBuf| Some(path).filter(|path| !path.as_os_str().is_empty());
        let pair = [path()?, path()?];
        let archive = given(path()?);
        let full_backup = given(path()?);
        let archived = input.lsn()?;
        let side = *[None, Some(Side::A), Some(Side::B)].get(input.int::<usize>()?)?;
        let next = StripeId(input.int()?);
        Some(Media {
            pair,
            new_device: side.map(|side| NewDevice { side, next }),
            archive: archive.map(|dir| (dir, archived)),
            archive_errno: None,
            full_backup,
            unfinished: input.int::<u8>()? != 0,
        })
    }
}

impl Root {
    pub(crate) fn new(layout: Layout, log_size: Option<u32>, log: LogMark, media: Media) -> Root {
        Root {
            layout,
            log_size,
            log,
            starts: Vec::new(),
            index: IndexRoot::EMPTY,
            lost: Vec::new(),
            scrub_position: StripeId(0),
            scrubbed_at: 0,
            media,
            parked: None,
            dictionary: None,
            census: None,
        }
    }

    pub(crate) fn format(&self) -> Format {
        self.index.format()
    }

    /// The oldest place in the log that is known to start a record.
    pub(crate) fn first_record(&self) -> Lsn {
        self.starts.first().copied().unwrap_or(self.log.checkpoint)
    }

    /// A store of format 1 keeps a label of format 1 until its upgrade.
    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.layout.encode(self.format(), &mut out);
        out.int(self.log_size.unwrap_or(0).into());
        self.log.encode(self.format(), &mut out);
        out.int(self.starts.len() as u64);
        self.starts.iter().for_each(|start| out.int(start.0));
        self.index.encode(&mut out);
        LostRanges::encode(&self.lost, &mut out);
        out.int(self.scrub_position.0.into());
        out.int(self.scrubbed_at);
        self.media.encode(&mut out);
        if self.format() == Format::V2 {
            out.int(self.parked.unwrap_or_default().0);
            Dictionary::write_field(self.dictionary.as_deref(), &mut out);
            out.int(self.media.archive_errno.unwrap_or(0) as u64);
            out.int(self.census.is_some().into());
            if let Some(census) = &self.census {
                census.encode(&mut out);
            }
        }
        out
    }

    /// Later releases may add fields at the end.
    pub(crate) fn decode(bytes: &[u8], format: Format, volume_zones: u32) -> Option<Root> {
        let input = &mut Decoder(bytes);
        let mut root = Root {
            layout: Layout::decode(input, format)?,
            log_size: Some(input.int().filter(|zones| *zones <= Segments::MAX)?).filter(|zones| *zones > 0),
            log: LogMark::decode(input, format, volume_zones)?,
            starts: input.list(Decoder::lsn)?,
            index: IndexRoot::decode(input, format)?,
            lost: LostRanges::decode(input)?,
            scrub_position: StripeId(input.int()?),
            scrubbed_at: input.int::<u64>()?.min(1 << 40),
            media: Media::decode(input)?,
            parked: None,
            dictionary: None,
            census: None,
        };
        if format == Format::V2 {
            root.parked = Some(Generation(input.int()?)).filter(|generation| generation.0 > 0);
            if !Dictionary::read_field(input, &mut root.dictionary) {
                return None;
            }
            root.media.archive_errno = Some(input.int()?).filter(|errno| *errno != 0);
            if input.int::<u8>()? != 0 {
                root.census = Some(Census::decode(input)?);
            }
        }
        if !root.media.pair[0].as_os_str().is_empty() {
            root.layout.redundancy = Redundancy::Mirror;
        }
        Some(root)
    }
}
