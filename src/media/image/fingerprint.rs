//! Telling one state of a drive from another.

use sha2::{Digest, Sha256};
use zerocopy::IntoBytes;

use super::format::{Record, StateBlock};
use super::{Chunk, Image};

/// Keys that profiles have gained, as they stand on a drive from before. Traces of such drives hold
/// fingerprints without them.
const LATER_DEFAULTS: [&str; 7] = [
    "shared_ready = false\nread_ahead = false\nread_buffer = \"0B\"\n",
    "bam = false\nfile_map = 65536\n",
    "\n[apps]\nspus = 0\ncycle = \"8ns\"\nfuel = 100000000\nmemory = \"4MiB\"\n",
    "placement_handles = 0\n",
    "block_size = 4096\n",
    "\n[zoned]\nchunks_per_zone = 1\nmax_open = 14\nmax_active = 14\nspare = 0.03\nwear_limit = 1.5\n",
    "\n[kv]\nbuffer = \"4MiB\"\nstreams = 2\n",
];

impl Image {
    /// A digest of all but the data and where it lies in the file, so a clone has the same.
    pub fn fingerprint(&self) -> String {
        let mut digest = Sha256::new();
        digest.update(self.seed.to_le_bytes());
        let text = self.profile.to_toml();
        digest.update(
            LATER_DEFAULTS
                .iter()
                .fold(text, |text, keys| text.replace(keys, "")),
        );
        if let Some(table) = &self.table {
            digest.update(table.encode().as_bytes());
        }
        digest.update(StateBlock::encode(self.state).as_bytes());
        for (index, &chunk) in self.chunks.iter().enumerate() {
            digest.update(Record::encode(&Chunk { slot: 0, ..chunk }, index).as_bytes());
        }
        let digest = digest.finalize();
        let digits = digest.iter().take(16).map(|byte| format!("{byte:02x}"));
        digits.collect()
    }
}
