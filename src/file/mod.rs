//! Files, a layer above pages: a file is cut into parts, and rides on a few pages, its strands.

mod coding;
pub mod fit;
mod globs;
pub mod gzip;
mod path;
pub mod playlist;
mod record;
mod risk;
#[cfg(test)]
pub mod tests;

pub use coding::{Blocks, Coding, Part, ROLL_BYTES, SYMBOL_IDS, Scheme, rate_of, slot_at_rate};
pub use globs::Globs;
pub use path::{FilePath, in_url};
pub use record::{
    FIRST_PACKED_PIECE, File, PIECE_BYTES, Packed, Strand, Sums, Traits, fdt_instance,
};
pub use risk::Risk;
