//! Reading pages and their backups, and proving that each could be rebuilt. It changes nothing.

use mendb_blockdev::{AlignedBuf, PageRead, WINDOW};

use super::Store;
use crate::Result;
use crate::event::{Cause, Source};
use crate::ids::PageId;
use crate::page::{Backup, Entry};
use crate::recovery::{Job, Outcome, judge, rebuild};

/// Bytes of pages that are examined at once, while write-back waits.
const BATCH: usize = 256 << 10;

pub(super) struct Finding {
    pub page: PageId,
    pub entry: Entry,
    /// What is wrong with the page in its place.
    pub home: Option<Cause>,
    /// What is wrong with its backup or chain.
    pub backup: Option<Cause>,
    /// The page as last written, from either.
    pub image: Option<AlignedBuf>,
}

impl Finding {
    /// Whether the index no longer knows if there is a page at all.
    pub(super) fn is_unknown(&self) -> bool {
        self.entry.backup == Backup::Unknown
    }
}

impl Store {
    /// Shows `each` a finding for every allocated page of `zone`. No log may be reclaimed meanwhile.
    pub(super) fn examine(&self, zone: u32, mut each: impl FnMut(Finding) -> Result<()>) -> Result<()> {
        let pages: Vec<PageId> = self.index.entries(zone)?.into_iter().map(|(page, _)| page).collect();
        for pages in pages.chunks(BATCH / self.pool.page_size) {
            self.pool.without_writes(|| self.examine_batch(pages))?.into_iter().try_for_each(&mut each)?;
        }
        Ok(())
    }

    fn examine_batch(&self, pages: &[PageId]) -> Result<Vec<Finding>> {
        let layout = self.index.layout;
        let blank = || AlignedBuf::zeroed(layout.page_size);
        let mut findings = Vec::with_capacity(pages.len());
        for &page in pages {
            findings.push(Finding {
                page,
                entry: self.index.entry(page)?,
                home: None,
                backup: None,
                image: None,
            });
        }

        // A page that is behind may have been torn by the crash, and redo will write it anyway.
        let written = |finding: &&mut Finding| {
            !matches!(finding.entry.backup, Backup::Free | Backup::Unwritten | Backup::Lost)
                && !self.index.is_behind(finding.page)
        };
        let mut homes: Vec<_> =
            findings.iter_mut().filter(written).map(|finding| (finding, blank())).collect();
        let mut reads: Vec<_> =
            homes.iter_mut().map(|(finding, buf)| PageRead::new(layout.home(finding.page), buf)).collect();
        self.volume.read(&mut reads);
        let faults: Vec<_> = reads.iter().map(|read| read.fault).collect();
        for ((finding, mut buf), fault) in homes.into_iter().zip(faults) {
            match judge(&mut buf, fault, finding.page)? {
                Ok(lsn) if lsn == finding.entry.lsn || !finding.entry.lsn.is_some() => {
                    finding.image = Some(buf)
                }
                verdict => finding.home = Some(verdict.err().unwrap_or(Cause::Stale)),
            }
        }

        let protected = |finding: &&mut Finding| {
            !matches!(finding.entry.backup, Backup::Free | Backup::Unknown | Backup::Lost)
        };
        let mut rebuilt: Vec<_> =
            findings.iter_mut().filter(protected).map(|finding| (finding, blank())).collect();
        let mut jobs: Vec<_> = (rebuilt.iter_mut())
            .map(|(Finding { page, entry, .. }, buf)| Job::from_backup(*page, *entry, buf))
            .collect();
        let outcomes = rebuild(&self.index, &mut jobs)?;
        for ((finding, buf), outcome) in rebuilt.into_iter().zip(outcomes) {
            finding.backup = self.flaw(finding, &outcome);
            if outcome.source.is_some() {
                // The checksum and the PageLSN are right, and the contents are not.
                finding.home = finding.home.or(finding
                    .image
                    .as_ref()
                    .filter(|home| ***home != *buf)
                    .map(|_| Cause::Fences));
                finding.image = Some(buf);
            }
        }

        // A page may be freed, used again or found written at any time, and then the finding says nothing.
        for finding in &mut findings {
            let entry = self.index.entry(finding.page)?;
            if entry != finding.entry {
                *finding = Finding { page: finding.page, entry, home: None, backup: None, image: None };
            }
        }
        findings.retain(|finding| finding.entry.backup != Backup::Free);
        Ok(findings)
    }

    /// A rebuild that succeeds is not enough: it must have used only what the entry keeps safe.
    fn flaw(&self, Finding { page, entry, .. }: &Finding, outcome: &Outcome) -> Option<Cause> {
        let within_floor =
            outcome.oldest.is_none_or(|oldest| entry.floor.is_some_and(|floor| floor <= oldest));
        let as_named = match entry.backup {
            Backup::Slot(slot) => {
                let layout = self.index.layout;
                let [home, backup] =
                    [layout.home(*page), layout.backup(*page, slot)].map(|at| self.volume.offset_of(at));
                outcome.source == Some(Source::BackupPage)
                    && home.abs_diff(backup) >= WINDOW + layout.page_size as u64
            }
            _ => outcome.source.is_some(),
        };
        outcome.backup_failure.or((!within_floor || !as_named).then_some(Cause::Stale))
    }
}
