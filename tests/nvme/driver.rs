//! The host-side driver itself.

use std::collections::HashMap;

use crate::*;

#[test]
fn a_full_queue_of_reads_each_get_their_own_data() {
    let mut drive = Drive::new(&[]);
    drive.fill(A, SECTORS);
    drive.fill(B, SECTORS);
    let lbas = [drive.lbas(A, 0..SECTORS), drive.lbas(B, 0..SECTORS)].concat();
    let host = &mut drive.host;
    for _ in 0..2 {
        let reads = lbas.iter().cycle().take(Host::QUEUE_DEPTH);
        let mut sent: HashMap<_, _> = reads
            .map(|&lba| (host.submit(&Command::read(lba, 1)).unwrap(), lba))
            .collect();
        let refused = host.submit(&Command::read(0, 1));
        assert!(matches!(refused, Err(Error::QueueFull)));
        while host.in_flight() > 0 {
            let done = host.wait().unwrap();
            let lba = sent.remove(&done.id).unwrap();
            assert!(done.data() == pattern(&[lba], SECTOR_BYTES));
        }
        assert!(sent.is_empty());
    }
}

#[test]
fn a_command_whose_parts_disagree_is_not_sent() {
    let mut host = Drive::new(&[]).host;
    let sector = [0; SECTOR_BYTES];
    for command in [
        Command::read(0, 0),
        Command::read(0, usize::MAX),
        Command::vector_reset(&[]),
        Command::write(0, &sector[1..]),
        Command::write(0, &sector).send_metadata(&[0; 3]),
        Command::vector_write(&[0, 1], &sector),
        Command::vector_copy(&[0, 1], &[2]),
    ] {
        assert!(matches!(host.submit(&command), Err(Error::BadCommand(_))));
    }
    assert_eq!(host.in_flight(), 0);
}

#[test]
fn a_reset_forgets_commands_in_flight_but_not_their_effects() {
    let mut drive = Drive::new(&[]);
    let write = Command::write(0, &[1; 4 * SECTOR_BYTES]);
    drive.host.submit(&write).unwrap();
    drive.host.reset().unwrap();
    assert!(matches!(drive.host.wait(), Err(Error::Stalled)));
    assert_eq!(drive.write(A, 4..8), Status::SUCCESS);
}
