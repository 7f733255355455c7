//! Changes to a profile that do less than they seem to, because of a key that was inherited.

use super::{Cell, PolicyName, Profile, Spec, WriteBack};

/// Which layer gave a key its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Base,
    File,
    Options,
}

pub fn remarks(profile: &Profile, layer_of: impl Fn(&str) -> Layer) -> Vec<String> {
    // A file that spells out both keys, as the printed profiles do, means what it says.
    let idle = idle_keys(profile).filter(|&(key, cause, _)| {
        layer_of(key) == Layer::Options || layer_of(key) > layer_of(cause)
    });
    let mut remarks = Vec::from_iter(
        idle.map(|(key, cause, value)| format!("{key} has no effect while {cause} is {value}")),
    );

    let (timing, bits) = (&profile.timing, profile.media.cell.bits());
    let lower = timing.program;
    for (key, pages, time, is_used) in [
        (
            "timing.program_middle",
            "middle",
            timing.program_middle,
            bits > 2,
        ),
        (
            "timing.program_upper",
            "upper",
            timing.program_upper,
            bits > 1,
        ),
    ] {
        let (own, of_lower) = (layer_of(key), layer_of("timing.program"));
        if is_used && own < of_lower {
            remarks.push(format!(
                "timing.program is for lower pages only: {pages} pages still take the inherited \
                 {key}, {time}"
            ));
        } else if is_used && own > of_lower && time < lower {
            remarks.push(format!(
                "{key} makes {pages} pages faster than lower ones, which still take the inherited \
                 timing.program, {lower}"
            ));
        }
    }
    remarks
}

/// Each key that does nothing in this profile, with the key and the value that are the cause.
fn idle_keys(profile: &Profile) -> impl Iterator<Item = (&str, &str, &str)> {
    let (cell, is_1_2) = (profile.media.cell, profile.spec == Spec::V1_2);
    let causes: [(bool, _, _, &[&str]); 8] = [
        (
            cell == Cell::Slc,
            "media.cell",
            "slc",
            &[
                "timing.program_middle",
                "timing.program_upper",
                "media.pair_lag",
            ],
        ),
        (
            cell == Cell::Mlc,
            "media.cell",
            "mlc",
            &["timing.program_middle"],
        ),
        (is_1_2, "spec", "1.2", &["rules.mw_cunits"]),
        (
            is_1_2 && cell == Cell::Slc,
            "media.cell",
            "slc",
            &["rules.window"],
        ),
        (
            !is_1_2 && profile.rules.mw_cunits == 0,
            "rules.mw_cunits",
            "0",
            &["rules.window"],
        ),
        (
            !profile.timing.suspends(),
            "timing.suspend",
            "never",
            &[
                "timing.suspend_time",
                "timing.resume_time",
                "timing.suspend_limit",
            ],
        ),
        (
            profile.controller.write_back != WriteBack::Buffer,
            "controller.write_back",
            "not buffer",
            &["controller.buffer"],
        ),
        (
            profile.ftl.policy == PolicyName::Pblk,
            "ftl.policy",
            "pblk",
            &["ftl.stride", "ftl.throttle_iops"],
        ),
    ];
    let causes = causes.into_iter().filter(|&(holds, ..)| holds);
    causes.flat_map(|(_, cause, value, keys)| keys.iter().map(move |&key| (key, cause, value)))
}
