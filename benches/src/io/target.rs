//! The file or device of a job, laid out as a volume of sealed pages.
//!
//! Invariant: the volume's root never claims more than the device holds. The claim is withdrawn before pages are
//! rewritten, so a run that is interrupted costs the next one a new layout, and no false checksum failure.

use std::path::Path;

use anyhow::{Context, Result, bail};
use mendb_blockdev::{
    Access, Address, AlignedBuf, BLOCK, BackendKind, Error, FormatOptions, MIN_SIZE, PageWrite, Side, Volume,
    ZONE_BLOCKS, ZONE_BYTES, open_target,
};

use crate::BadInput;

/// Starts the root of a volume that is ours to overwrite. The fields of [`Layout`] follow.
const MAGIC: &[u8] = b"mendb-bench io";

/// What earlier runs have left in a target.
#[derive(Clone, Copy, Default)]
struct Layout {
    /// The length of its sealed pages; zero if their seals are not to be trusted.
    page_len: u64,
    /// The bytes up to here have been written.
    end: u64,
}

impl Layout {
    fn encode(self) -> Vec<u8> {
        [MAGIC, &self.page_len.to_le_bytes(), &self.end.to_le_bytes()].concat()
    }

    fn decode(root: &[u8]) -> Option<Layout> {
        let [page_len, end] = root.strip_prefix(MAGIC)?.as_chunks().0 else { return None };
        Some(Layout { page_len: u64::from_le_bytes(*page_len), end: u64::from_le_bytes(*end) })
    }
}

pub(super) struct Target {
    pub volume: Volume,
    /// The halves of zones that the jobs' bytes lie in, in device order.
    halves: Vec<Address>,
    layout: Layout,
}

impl Target {
    /// Without `end`, a target that exists is used whole.
    pub(super) fn open(path: &Path, kind: BackendKind, end: Option<u64>, mut force: bool) -> Result<Target> {
        let names_a_device = path.starts_with("/dev") && !path.starts_with("/dev/shm");
        if !path.exists() && (end.is_none() || names_a_device) {
            bail!(BadInput(format!("{} does not exist; for a new file, give a size", path.display())));
        }
        let backend = open_target(path, Access::Create, kind)?;
        if let Ok((volume, root)) = Volume::open(backend.clone())
            && let Some(layout) = Layout::decode(&root)
        {
            let target = Target::new(volume, layout);
            if end.is_none_or(|end| end <= target.capacity()) {
                return Ok(target);
            }
            // It is too small, and our own.
            force = true;
        }

        let mut options = FormatOptions { force, ..FormatOptions::default() };
        if !backend.io_mode().is_device {
            // Labels and spares take a little.
            let size = end.map_or(backend.size(), |end| end + end / 500 + 10 * ZONE_BYTES);
            options.size = Some(size.max(MIN_SIZE));
        }
        let volume = match Volume::format(backend, &options) {
            Err(error @ Error::HoldsData { .. }) => bail!("{}: {error}; --force destroys it", path.display()),
            volume => volume.with_context(|| path.display().to_string())?,
        };
        let mut target = Target::new(volume, Layout::default());
        if end.is_some_and(|end| end > target.capacity()) {
            bail!(BadInput(format!(
                "{} has room for {} bytes of pages, and the job reaches further",
                path.display(),
                target.capacity()
            )));
        }
        target.set_layout(Layout::default())?;
        Ok(target)
    }

    fn new(volume: Volume, layout: Layout) -> Target {
        let spares = volume.spare_zones();
        let mut halves = Vec::new();
        for side in Side::BOTH {
            for zone in (0..volume.zones()).filter(|zone| !spares.contains(zone)) {
                halves.push(Address { side, block: u64::from(zone) * ZONE_BLOCKS });
            }
        }
        Target { volume, halves, layout }
    }

    fn set_layout(&mut self, layout: Layout) -> Result<()> {
        self.layout = layout;
        Ok(self.volume.set_root(&layout.encode())?)
    }

    pub(super) fn capacity(&self) -> u64 {
        self.halves.len() as u64 * ZONE_BYTES
    }

    #[inline]
    pub(super) fn address(&self, offset: u64) -> Address {
        let half = self.halves[(offset / ZONE_BYTES) as usize];
        Address { block: half.block + offset % ZONE_BYTES / BLOCK as u64, ..half }
    }

    /// Reads need sealed pages of `bs` bytes up to `end`.
    pub(super) fn prepare_for_reads(&mut self, bs: u64, end: u64) -> Result<()> {
        if self.layout.page_len == bs && end <= self.layout.end { Ok(()) } else { self.lay_out(bs, end) }
    }

    /// A file must have been written once, or the job would time the file system's allocation. A device need not.
    pub(super) fn prepare_for_writes(&mut self, bs: u64, end: u64) -> Result<()> {
        if end > self.layout.end && !self.volume.io_mode().is_device {
            self.lay_out(bs, end)
        } else if self.layout.page_len != bs {
            self.forget_seals()
        } else {
            Ok(())
        }
    }

    fn lay_out(&mut self, bs: u64, end: u64) -> Result<()> {
        assert!(end <= self.capacity(), "a job reaches past its target");
        eprintln!("laying out {} MiB", end.div_ceil(ZONE_BYTES));
        self.forget_seals()?;
        let mut bytes = AlignedBuf::zeroed(8 * ZONE_BYTES as usize);
        fastrand::fill(&mut bytes);
        for start in (0..end).step_by(bytes.len()) {
            let pages = (start..end).step_by(bs as usize).zip(bytes.chunks_mut(bs as usize));
            self.volume.write(&mut Vec::from_iter(
                pages.map(|(offset, page)| PageWrite::new(self.address(offset), page)),
            ))?;
        }
        self.volume.flush()?;
        self.set_layout(Layout { page_len: bs, end })
    }

    /// For writes that leave other seals, or none. It also rewrites the labels, which fio's writes may have hit.
    pub(super) fn forget_seals(&mut self) -> Result<()> {
        self.set_layout(Layout { page_len: 0, ..self.layout })
    }
}
