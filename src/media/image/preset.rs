//! A state that a chunk is put in from outside, with no command.

use serde::{Deserialize, Serialize};

use super::{Chunk, ChunkState};
use crate::media::profile::{Geometry, Profile};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Preset {
    /// The chunk's position in the chunk log.
    pub index: usize,
    #[serde(with = "StateName")]
    pub state: ChunkState,
    pub write_pointer: u32,
    pub sectors: u32,
    pub erase_count: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "ChunkState", rename_all = "kebab-case")]
enum StateName {
    Free,
    Closed,
    Open,
    Offline,
}

impl Preset {
    /// The preset that would change nothing.
    pub fn keeping(geometry: &Geometry, index: usize, chunk: &Chunk) -> Self {
        Self {
            index,
            state: chunk.state,
            write_pointer: chunk.write_pointer,
            sectors: geometry.sectors - chunk.missing_sectors,
            erase_count: chunk.erase_count,
        }
    }

    /// Refuses a state that the drive cannot be in, in the words of a chunk-state file.
    pub fn check(&self, profile: &Profile) -> Result<(), String> {
        let (pointer, sectors, unit) = (self.write_pointer, self.sectors, profile.rules.ws_min);
        let whole = profile.geometry.sectors;
        Err(match self.state {
            _ if self.index >= profile.geometry.total_chunks() => "there is no such chunk".into(),
            _ if !(1..=whole).contains(&sectors) || !sectors.is_multiple_of(unit) => {
                format!("`cnlb` is {sectors}: use a multiple of ws_min, from {unit} to {whole}")
            }
            _ if pointer > sectors => {
                format!("`wp` is {pointer} and the chunk has {sectors} sectors: set a lower `wp`")
            }
            _ if !pointer.is_multiple_of(unit) => {
                format!("`wp` is {pointer}: use a multiple of ws_min, which is {unit}")
            }
            state @ (ChunkState::Free | ChunkState::Offline) if pointer > 0 => {
                format!("`wp` is {pointer} in a {state} chunk: use 0, or state=OPEN")
            }
            ChunkState::Open if pointer == sectors => {
                format!("`wp` is {pointer}, so the chunk is full: set a lower one, or state=CLOSED")
            }
            _ => return Ok(()),
        })
    }
}
