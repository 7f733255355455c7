//! Maps of a drive's chunks, for `ocssd info --html`.

use plotters::style::RGBColor;

use super::chart::PALETTE;
use super::{Grid, Plot, Section};
use crate::media::nand::{Chunk, ChunkState, Nand};

const AXES: [&str; 2] = ["chunk", "PU, counted across groups"];
const MOST_COLUMNS: usize = 256;
const MOST_ROWS: usize = 128;

/// A cell that stands for several chunks shows the last of these that it has.
const STATES: [(RGBColor, &str); 5] = [
    (RGBColor(228, 233, 238), "free"),
    (PALETTE[0], "closed"),
    (PALETTE[4], "open"),
    (RGBColor(50, 50, 50), "factory bad"),
    (PALETTE[1], "grown bad"),
];

fn state(chunk: &Chunk) -> usize {
    match chunk.state {
        _ if chunk.is_factory_bad() => 3,
        _ if chunk.is_bad() => 4,
        ChunkState::Open => 2,
        ChunkState::Closed => 1,
        ChunkState::Free | ChunkState::Offline => 0,
    }
}

pub fn section(nand: &Nand) -> Section {
    let (pus, chunks) = (nand.geometry().total_pus(), nand.geometry().chunks as usize);
    let cell = (chunks.div_ceil(MOST_COLUMNS), pus.div_ceil(MOST_ROWS));
    let (columns, rows) = (chunks.div_ceil(cell.0), pus.div_ceil(cell.1));
    let mut states = vec![vec![0; columns]; rows];
    let mut erases = vec![vec![f64::NAN; columns]; rows];
    for (index, chunk) in nand.chunks().iter().enumerate() {
        let (row, column) = (index / chunks / cell.1, index % chunks / cell.0);
        states[row][column] = states[row][column].max(state(chunk));
        if !chunk.is_bad() {
            erases[row][column] = erases[row][column].max(chunk.erase_count.into());
        }
    }
    let note = match cell {
        (1, 1) => "Each cell is a chunk.".into(),
        (across, down) => format!(
            "Each cell is {} chunks. It shows their highest erase count, and of their states the \
             one that is last in the legend.",
            across * down
        ),
    };
    let states = Grid {
        title: "State".into(),
        axes: AXES,
        cell,
        rows: states,
        legend: STATES.map(|(colour, name)| (colour, name.into())).into(),
    };
    let wear = Grid {
        cell,
        ..Grid::heat("Erase count of good chunks", AXES, &erases)
    };
    Section {
        plots: vec![Plot::Grid(states), Plot::Grid(wear)],
        ..Section::new("Chunks", note)
    }
}
