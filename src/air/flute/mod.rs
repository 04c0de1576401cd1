//! Files on the wire: FLUTE version 1 over ALC and LCT. `docs/flute.md` gives the choices made.

mod compression;
mod description;
mod encoder;
mod fdt;
mod instances;
mod packet;
pub mod roll;

pub use compression::Compression;
pub use description::{Description, Refusal};
pub use encoder::{Encoder, Number, Origin};
pub use fdt::Fdt;
pub use instances::Instances;
pub use packet::{Fec, FlutePacket, ObjectId, SEQUENCE_NUMBERS};
