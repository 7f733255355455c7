use std::path::Path;

use super::*;
use crate::lab::campaign::{Campaign, in_process};
use crate::store::kv::BREAKS_THE_COMMIT;

/// The seeds of the bundled campaign that lose data, among its first.
fn losses() -> usize {
    let campaign = Campaign::load(Path::new("kv"), &[]).unwrap();
    let loses = |&seed: &u64| {
        let mut trial = Trial::default();
        in_process::run::<Keys>(&campaign.draw(seed).unwrap(), None, &mut trial).unwrap();
        trial.has(Kind::LostData)
    };
    (0..40).filter(loses).count()
}

#[test]
fn a_recovery_that_believes_uncommitted_pages_is_caught() {
    assert_eq!(losses(), 0);
    BREAKS_THE_COMMIT.set(true);
    assert!(losses() >= 3);
}
