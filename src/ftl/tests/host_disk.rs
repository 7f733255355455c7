//! An image that takes no writes. tests/daemon/durability.rs has a disk that fills up.

use super::*;
use crate::buffers::Buffers;
use crate::image::{Access, Existing};
use crate::nand::Hints;

#[test]
fn erases_that_the_host_cannot_store_do_not_wear_the_drive_out() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("drive.img");
    let profile = nand(&["geometry.chunks=12"], 0).profile().clone();
    let mut nand = Nand::create(&path, Existing::Keep, &profile, 0).unwrap();
    let mut garbage = vec![0; 64 * SECTOR_BYTES];
    let (garbage, none) = (garbage.as_mut_slice().into(), Buffers::default());
    for index in 0..profile.geometry.total_chunks() {
        let at = profile.geometry.chunk_at(index).sector(0);
        (nand
            .job(Time::ZERO)
            .write(at, &garbage, &none, Hints::default()))
        .unwrap();
    }
    drop(nand);

    let mut rig = Rig::on(Nand::open(&path, Access::Read).unwrap(), Time::ZERO);
    rig.settle();
    let stored = rig.write(0, 1).and_then(|()| rig.run(Request::Flush));

    assert_eq!(stored, Err(DiskError::WriteFailed));
    assert!(!rig.ftl.is_read_only());
    assert_eq!(rig.ftl.pool.sectors, rig.ftl.pool.good_sectors);
}
