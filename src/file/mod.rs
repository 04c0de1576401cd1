//! Files, a layer above pages: a file is cut into slot-sized parts, which a few pages carry. Those
//! pages are the file's *strands*.
//!
//! To put a file on air, [`Coding::new`] counts the parts that each window must hold, and
//! [`fit::Trial`] finds strands that carry so many. The result is recorded in a [`File`], which
//! never changes. To send it, [`File::broadcast`] numbers each slot of the strands, and
//! [`Coding::part`] says which part has that number.
//!
//! Any window's worth of slots must hold at least `Coding::parts` consecutive numbers, which is
//! enough to rebuild the file. The server and every transmitter must compute the same part for a
//! slot, so that depends only on the record. Nothing here reads a clock or knows of the service.

mod bisect;
mod coding;
pub mod fit;
mod globs;
pub mod gzip;
mod path;
pub mod playlist;
mod record;
mod risk;
mod sums;
#[cfg(test)]
pub mod tests;

pub use bisect::bisect;
pub use coding::{Blocks, Coding, Part, ROLL_BYTES, SYMBOL_IDS, Scheme, rate_of, slot_at_rate};
pub use globs::Globs;
pub use path::{FilePath, in_url};
pub use record::{
    FIRST_PACKED_PIECE, File, FileAttributes, PIECE_BYTES, Packed, Strand, fdt_instance,
};
pub use risk::Risk;
pub use sums::{Sums, SumsHasher};
