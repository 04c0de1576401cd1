//! Files on the wire: FLUTE version 1 over ALC and LCT. `docs/files.md` gives the choices made.

mod encoder;
mod fdt;
mod instances;
mod packet;

pub use encoder::Encoder;
pub use fdt::Description;
pub use instances::Instances;
#[cfg(test)]
pub use packet::fdt_packets;
pub use packet::{FlutePacket, ObjectId};
