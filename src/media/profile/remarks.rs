//! Changes to a profile that do less than they seem to, because of a key that was inherited.

use super::{Cell, PolicyName, Profile, Spec, WriteBack};

const MIDDLE: &str = "timing.program_middle";
const UPPER: &str = "timing.program_upper";

/// Which layer gave a key its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Layer {
    Base,
    File,
    Options,
}

pub fn remarks(profile: &Profile, layer_of: impl Fn(&str) -> Layer) -> Vec<String> {
    // A file that spells out both keys, as the printed profiles do, means what it says.
    let idle = idle_keys(profile).into_iter().filter(|&(key, cause, _)| {
        layer_of(key) == Layer::Options || layer_of(key) > layer_of(cause)
    });
    let mut remarks = Vec::from_iter(
        idle.map(|(key, cause, value)| format!("{key} has no effect while {cause} is {value}")),
    );

    let (timing, bits) = (&profile.timing, profile.media.cell.bits());
    let lower = timing.program;
    for (key, pages, time, is_used) in [
        (MIDDLE, "middle", timing.program_middle, bits > 2),
        (UPPER, "upper", timing.program_upper, bits > 1),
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
fn idle_keys(profile: &Profile) -> Vec<(&str, &str, &str)> {
    let (cell, is_1_2) = (profile.media.cell, profile.spec == Spec::V1_2);
    let mut idle = Vec::new();
    let mut add = |keys: &[&'static str], cause, value| {
        idle.extend(keys.iter().map(|&key| (key, cause, value)));
    };
    if cell == Cell::Slc {
        add(&[MIDDLE, UPPER, "media.pair_lag"], "media.cell", "slc");
    }
    if cell == Cell::Mlc {
        add(&[MIDDLE], "media.cell", "mlc");
    }
    if is_1_2 {
        add(&["rules.mw_cunits"], "spec", "1.2");
    }
    if is_1_2 && cell == Cell::Slc {
        add(&["rules.window"], "media.cell", "slc");
    }
    if !is_1_2 && profile.rules.mw_cunits == 0 {
        add(&["rules.window"], "rules.mw_cunits", "0");
    }
    if !profile.timing.suspends() {
        let times = ["timing.suspend_time", "timing.resume_time"];
        add(&times, "timing.suspend", "never");
        add(&["timing.suspend_limit"], "timing.suspend", "never");
    }
    if profile.controller.write_back != WriteBack::Buffer {
        add(
            &["controller.buffer"],
            "controller.write_back",
            "not buffer",
        );
    }
    if profile.ftl.policy == PolicyName::Pblk {
        add(&["ftl.stride", "ftl.throttle_iops"], "ftl.policy", "pblk");
    }
    idle
}
