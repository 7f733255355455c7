//! Which line GC collects next.

use super::limiter::Space;
use super::lines::{Line, LineKey, LineState, Lines};

/// A line that has shown a defect goes first, if there is room to move it. Otherwise the choice is
/// greedy: while `needs_space`, the line with the smallest share of valid sectors, then the oldest.
pub fn choose(lines: &Lines, space: Space, needs_space: bool) -> Option<LineKey> {
    let shape = &lines.shape;
    let is_urgent = |line: &Line| line.evacuate && space.free > space.low + line.valid / 2;
    let frees_space = |line: &Line| {
        // A line of few chunks is held to its share, or it could never be worth collecting.
        let cost = shape.gc_cost() * line.payload / shape.line_sectors;
        line.valid == 0 || (line.valid + cost < line.payload && line.valid <= space.free)
    };
    let candidates = lines.all.iter().filter(|(_, line)| {
        line.state == LineState::Sealed && (is_urgent(line) || (needs_space && frees_space(line)))
    });
    let best = candidates.min_by_key(|(_, line)| {
        let valid_share = (line.valid << 20) / line.payload.max(1);
        (!is_urgent(line), valid_share, line.header.id)
    });
    best.map(|(key, _)| key)
}
