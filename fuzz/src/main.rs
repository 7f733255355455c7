//! Runs the target that `TARGET` names under libFuzzer, after putting its seeds in `CORPUS`.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use ocssd::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    let target = TARGETS.iter().find(|target| target.name == name);
    target.unwrap_or_else(|| {
        let names = Vec::from_iter(TARGETS.iter().map(|target| target.name));
        eprintln!("set TARGET to one of: {}", names.join(" "));
        std::process::exit(2)
    })
});

fn sow() {
    let seeds = (TARGET.seeds)();
    if let Some(corpus) = std::env::var_os("CORPUS") {
        for (number, seed) in seeds.iter().enumerate() {
            let path = Path::new(&corpus).join(format!("seed-{number}"));
            std::fs::write(path, seed).expect("CORPUS is a folder");
        }
    }
}

libfuzzer_sys::fuzz_target!(init: sow(), |input: &[u8]| TARGET.run(input));
