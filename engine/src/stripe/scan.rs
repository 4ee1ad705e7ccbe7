//! Finding the images of a stripe without the index.

use mendb_blockdev::Volume;

use super::{Groups, Image, Location, MAX_RUN, PAYLOAD, Run, Stripe};
use crate::Result;

/// Shows `visit` every image of `stripe` that can be read or decoded, dead ones too. False if it may hold others.
pub(crate) fn scan(
    volume: &Volume,
    stripe: &Stripe,
    mut visit: impl FnMut(Image<'_>, Location),
) -> Result<bool> {
    let mut is_complete = true;
    let mut next = 0;
    while next < stripe.groups {
        let at_hand = next..stripe.groups.min(next + MAX_RUN);
        let groups = Groups::read(volume, stripe, at_hand.clone().collect())?;
        while next < at_hand.end {
            let Some(run) = groups.run_of(next).filter(|run| run.first <= next && next < run.end()) else {
                is_complete = false;
                next += 1;
                continue;
            };
            if run.end() > at_hand.end && next > at_hand.start {
                // The next round starts with this run, and so has all of it.
                break;
            }
            is_complete &= scan_run(&groups, stripe, run, &mut visit);
            next = run.end();
        }
    }
    Ok(is_complete)
}

fn scan_run(groups: &Groups, stripe: &Stripe, run: Run, visit: &mut impl FnMut(Image<'_>, Location)) -> bool {
    let blocks = usize::from(run.groups) * stripe.extents.width();
    let mut bytes = vec![0; blocks * PAYLOAD];
    // Where a scan can pick up again behind a missing block.
    let mut starts = Vec::new();
    let mut is_complete = true;
    for (number, payload) in bytes.chunks_mut(PAYLOAD).enumerate() {
        match groups.block(run.cell(number)) {
            Some(block) => {
                payload.copy_from_slice(&block.payload);
                starts.extend(block.first_image().map(|offset| number * PAYLOAD + offset));
            }
            None => is_complete = false,
        }
    }
    let mut position = 0;
    loop {
        if let Some(image) = Image::parse(&bytes[position..]) {
            let len = image.bytes().len();
            visit(image, Location { stripe: stripe.id, run, position: position as u32, len: len as u16 });
            position += len;
            continue;
        }
        match starts.get(starts.partition_point(|start| *start <= position)) {
            Some(start) => {
                is_complete = false;
                position = *start;
            }
            None => return is_complete && Image::is_end(&bytes[position..]),
        }
    }
}
