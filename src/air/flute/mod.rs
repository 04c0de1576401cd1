//! Files on the wire: FLUTE version 1 over ALC and LCT. `docs/reference/formats.md` gives the
//! choices made.
//!
//! In FLUTE, a TSI names a session, a TOI names an object (here, one version of a file), an FDT is
//! the XML table that describes objects, and a symbol is the payload of one packet.
//!
//! - To send, make an [`Encoder`] for each version, and ask it for packets by number.
//! - To receive, parse each datagram with [`FlutePacket::read`]. Pass the packets of FDTs to
//!   [`FdtReassembler`], and each whole FDT to [`Description::read_all`].
//! - [`roll`] is lacecast's own header extension, which lists the files on air.
//!
//! This folder does no I/O and reads no clock. Its parsers take bytes from any sender, so they must
//! never panic, and must bound the memory that they use.

mod compression;
mod description;
mod encoder;
mod fdt;
mod instances;
mod packet;
pub mod roll;

pub use compression::Compression;
pub use description::{Description, RefusedFile};
pub use encoder::{Encoder, Number, Origin};
pub use fdt::Fdt;
pub use instances::FdtReassembler;
pub use packet::{Fec, FlutePacket, ObjectId, SEQUENCE_NUMBERS};
