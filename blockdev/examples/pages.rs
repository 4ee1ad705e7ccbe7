//! The block layer alone: keeps a page on both sides of a zone, and mends one side from the other.
//!
//! `cargo run --example pages`

use mendb_blockdev::{
    Access, Address, AlignedBuf, BLOCK, BackendKind, FormatOptions, PageRead, PageWrite, SEAL, Side, Volume,
    open_target,
};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let dir = tempfile::tempdir()?;
    let backend = open_target(&dir.path().join("pages"), Access::Create, BackendKind::Uring)?;
    let volume = Volume::format(backend, &FormatOptions::default())?;
    volume.set_root(b"an example")?;
    println!("{} zones, {:?}", volume.zones(), volume.io_mode());

    let [a, b] = Side::BOTH.map(|side| Address { side, block: 0 });
    let mut page = AlignedBuf::zeroed(BLOCK);
    page[SEAL..][..5].copy_from_slice(b"hello");
    volume.write_proved(&mut [PageWrite::new(a, &mut page.clone()), PageWrite::new(b, &mut page)])?;
    volume.backend().write_at(volume.offset_of(a), &AlignedBuf::zeroed(BLOCK))?;

    let mut read = [PageRead::new(a, &mut page)];
    volume.read(&mut read);
    if let Some(fault) = read[0].fault {
        println!("side A failed: {fault:?}");
        volume.note_failure(a, BLOCK, fault);
        volume.read(&mut [PageRead::new(b, &mut page)]);
        volume.write_proved(&mut [PageWrite::new(a, &mut page)])?;
    }
    println!("{}", String::from_utf8_lossy(&page[SEAL..][..5]));
    Ok(())
}
