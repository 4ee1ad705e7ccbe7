//! Reading pages from the device, and what follows from each verdict (Figures 8 and 12).
//!
//! | On the device                     | The log has later changes | Action                              |
//! |-----------------------------------|---------------------------|-------------------------------------|
//! | the PageLSN that the index names  | no                        | use it                              |
//! | that PageLSN, or a later one      | yes                       | redo from it                        |
//! | the very last change              | yes                       | use it, and log the write           |
//! | nothing valid, and never written  | yes                       | redo from the format record         |
//! | a bad checksum                    | yes                       | repair; a power cut may have torn it|
//! | anything else                     | either                    | second try and repair, at once      |
//! | anything valid; the index is lost | no                        | use it, and protect it again        |

use std::time::Instant;

use mendb_blockdev::{Fault, PageRead, SEAL};

use super::analysis::Behind;
use super::index::{Index, Written};
use super::rebuild::{Home, Job, Outcome, rebuild, rebuild_from_vault};
use super::repairs::Mended;
use crate::Result;
use crate::event::{Cause, Source, Structure, diagnose};
use crate::ids::{Lsn, PageId};
use crate::page::{Backup, Entry, Node, verify};

pub(crate) struct Fetch<'a> {
    pub page: PageId,
    pub buf: &'a mut [u8],
    /// A descent found wrong fences, so the image in the page's place must not be used.
    pub distrusted: bool,
}

#[derive(Clone, Copy)]
pub(crate) enum Fetched {
    Page {
        /// The page differs from the device, by changes from this LSN on.
        dirty_since: Option<Lsn>,
        /// To be told once the latch is released. The page's place must be rewritten and proof-read.
        repair: Option<Mended>,
        needs_backup: bool,
    },
    Unallocated,
    Lost(Loss),
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Loss {
    pub expected: Lsn,
    pub found: Option<Lsn>,
}

/// The in-page verdict on a page just read: its PageLSN, or how it failed.
pub(crate) fn judge(bytes: &mut [u8], fault: Option<Fault>, page: PageId) -> Result<Result<Lsn, Cause>> {
    if let Some(cause) = diagnose(fault)? {
        return Ok(Err(cause));
    }
    bytes[..SEAL].fill(0);
    Ok(match Node::new(bytes).id() {
        // A slot that missed its write still holds another page's backup.
        other if other != page => Err(Cause::Stale),
        _ if verify(bytes, page) => Ok(Node::new(bytes).lsn()),
        _ => Err(Cause::Malformed),
    })
}

/// What is known of a page besides its bytes.
struct Case {
    entry: Entry,
    behind: Option<Behind>,
    verdict: Result<Lsn, Cause>,
}

impl Case {
    fn target(&self) -> Lsn {
        match (&self.behind, self.verdict) {
            (Some(behind), _) => behind.last,
            (None, Ok(found)) if !self.entry.lsn.is_some() => found,
            (None, _) => self.entry.lsn,
        }
    }

    /// Whether an image with this PageLSN is what the device should hold.
    fn expects(&self, found: Lsn) -> bool {
        (self.entry.lsn..=self.target()).contains(&found)
    }

    fn failure(&self) -> Option<Cause> {
        let cause = self.verdict.map_or_else(Some, |found| (!self.expects(found)).then_some(Cause::Stale));
        cause.filter(|cause| self.entry.backup != Backup::Unwritten || *cause == Cause::Fences)
    }

    fn job<'a>(&self, fetch: &'a mut Fetch<'_>) -> Job<'a> {
        let home = match (self.failure(), self.verdict) {
            (None, Ok(found)) => Home::Image(found),
            (None | Some(Cause::Fences), _) => Home::Useless,
            (Some(_), _) => Home::Retry,
        };
        let hints = self.behind.as_ref().map(|behind| behind.blocks.clone()).unwrap_or_default();
        let use_backup = !matches!(home, Home::Image(_));
        Job {
            page: fetch.page,
            entry: self.entry,
            target: self.target(),
            hints,
            home,
            use_backup,
            buf: fetch.buf,
        }
    }
}

impl Index {
    /// Fills each buffer with its current page. No one may write or change these pages meanwhile.
    pub(crate) fn fetch(&self, fetches: &mut [Fetch<'_>]) -> Result<Vec<Fetched>> {
        let mut cases = self.read_homes(fetches)?;
        let started = Instant::now();
        let mut results: Vec<Option<Fetched>> = (cases.iter().zip(&*fetches))
            .map(|(case, fetch)| match case.entry.backup {
                Backup::Free => Some(Fetched::Unallocated),
                Backup::Lost => Some(Fetched::Lost(Loss { expected: case.entry.lsn, found: None })),
                _ => (case.verdict == Ok(case.target())).then(|| self.current(case, fetch.buf)),
            })
            .collect();

        // A second pass is for an image that looked right and is not on the page's chain.
        while results.iter().any(Option::is_none) {
            let open = fetches.iter_mut().zip(&cases).zip(&results).filter(|(_, result)| result.is_none());
            let mut jobs: Vec<Job<'_>> = open.map(|((fetch, case), _)| case.job(fetch)).collect();
            let mut outcomes = rebuild(self, &mut jobs)?.into_iter();
            for ((fetch, case), result) in fetches.iter_mut().zip(&mut cases).zip(&mut results) {
                if result.is_none() {
                    *result = self.conclude(fetch, case, outcomes.next().expect("one for each job"), started);
                    if let Some(Fetched::Lost(_)) = result
                        && case.target().is_some()
                    {
                        *result = self.last_resort(fetch, case, started)?.or(*result);
                    }
                }
            }
        }
        Ok(results.into_iter().flatten().collect())
    }

    fn read_homes(&self, fetches: &mut [Fetch<'_>]) -> Result<Vec<Case>> {
        let mut cases = Vec::with_capacity(fetches.len());
        let mut reads = Vec::with_capacity(fetches.len());
        let mut read_for = Vec::with_capacity(fetches.len());
        for fetch in fetches {
            let (entry, behind) = self.lookup(fetch.page)?;
            if !fetch.distrusted && !matches!(entry.backup, Backup::Free | Backup::Lost) {
                reads.push(PageRead::new(self.layout.home(fetch.page), fetch.buf));
                read_for.push((cases.len(), fetch.page));
            }
            cases.push(Case { entry, behind, verdict: Err(Cause::Fences) });
        }
        self.volume.read_once(&mut reads);
        for (read, (case, page)) in reads.into_iter().zip(read_for) {
            cases[case].verdict = judge(read.buf, read.fault, page)?;
            if cases[case].verdict.is_err()
                && let Some((image, _)) = self.state.lock().torn.get(&page)
            {
                read.buf.copy_from_slice(image);
                cases[case].verdict = Ok(Node::new(image).lsn());
            }
        }
        Ok(cases)
    }

    /// The device has the page's last change.
    fn current(&self, case: &Case, bytes: &[u8]) -> Fetched {
        let (node, mut dirty_since) = (Node::new(bytes), None);
        if case.behind.is_some() || node.lsn() != case.entry.lsn {
            let since = case.behind.as_ref().map_or(node.lsn(), |behind| behind.first);
            // Where the log takes no record, the page counts as unwritten, so that no checkpoint passes it.
            dirty_since = self.record_write(&Written { node, since, slot: None }).is_err().then_some(since);
        }
        Fetched::Page { dirty_since, repair: None, needs_backup: case.entry.backup == Backup::Unknown }
    }

    fn last_resort(
        &self,
        fetch: &mut Fetch<'_>,
        case: &mut Case,
        started: Instant,
    ) -> Result<Option<Fetched>> {
        let outcome = rebuild_from_vault(self, &mut case.job(fetch))?;
        // Whatever was in the store has failed, so the page needs a new backup there.
        Ok(outcome.and_then(|outcome| {
            self.conclude(fetch, case, Outcome { backup_failure: Some(Cause::Stale), ..outcome }, started)
        }))
    }

    fn conclude(
        &self,
        fetch: &Fetch<'_>,
        case: &mut Case,
        outcome: Outcome,
        started: Instant,
    ) -> Option<Fetched> {
        let found = if let Home::Image(found) = outcome.home { Some(found) } else { None };
        let at = self.layout.home(fetch.page);
        let Some(source) = outcome.source else {
            if case.failure().is_none() && case.verdict.is_ok() {
                case.verdict = Err(Cause::Stale);
                return None;
            }
            if let Some(found) = found.filter(|_| case.behind.is_none() && !case.entry.lsn.is_some()) {
                case.verdict = Ok(found);
                return Some(self.current(case, fetch.buf));
            }
            return Some(Fetched::Lost(Loss { expected: case.target(), found }));
        };
        let passed_second_try = source == Source::HomePage && found.is_some_and(|found| case.expects(found));
        let repair = case.failure().filter(|_| !passed_second_try).map(|cause| Mended {
            chain_length: outcome.chain_length,
            stall: started.elapsed(),
            blame: case.behind.is_none() || cause == Cause::ReadError,
            ..Mended::page(Structure::Page, fetch.page, at, cause, source)
        });
        let dirty_since = case.behind.as_ref().map(|behind| behind.first);
        let needs_backup = outcome.backup_failure.is_some() || case.entry.backup == Backup::Unknown;
        Some(Fetched::Page { dirty_since, repair, needs_backup })
    }
}
