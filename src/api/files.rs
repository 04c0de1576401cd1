//! Files.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::file::{Coding, File, FilePath, Packed, Risk, Strand, Sums, Traits};
use crate::schedule::{ChannelId, Leaf, PageId, Period, Slot, Window};
use crate::units::Loss;

/// One version of a file.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
// Generated clients have a `File` of their own.
#[schema(as = FileRecord)]
pub struct FileBody {
    /// The same for all versions.
    pub id: u64,
    pub path: String,
    pub size: u64,
    pub media_type: String,
    /// In hex. In quotes it is the `ETag`.
    pub sha256: String,
    /// Grows with each change, of the bytes or of anything else.
    pub version: u64,
    /// A receiver that listens for this many slots has the file.
    pub window: u32,
    /// The share of packets that it may lose.
    pub loss: f64,
    /// Whether it goes out in gzip when that makes it smaller.
    #[serde(default)]
    pub gzip: bool,
    /// Its size on air, which is under `size` if it is compressed.
    #[serde(default)]
    pub sent_size: u64,
    /// The time of last change that receivers give it.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub modified: Option<Timestamp>,
    #[serde(default)]
    pub executable: bool,
    /// How many packets it needs in each window.
    pub parts: u32,
    /// Its strands.
    pub pages: Vec<u64>,
    /// The channels' worth of slots that they take.
    pub share: f64,
    pub first_slot: u64,
    /// The promise holds from then. It leaves a transmitter time to fetch the bytes.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub first_at: Option<Timestamp>,
    pub complete_slot: u64,
    /// One window later. Receivers start again with each version, so do not change the file before.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub complete_at: Option<Timestamp>,
    /// Once it is removed, when it goes off the air.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub end_at: Option<Timestamp>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct FileList {
    pub files: Vec<FileBody>,
    pub next_cursor: Option<String>,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct FileFilter {
    /// Only paths that start with this.
    pub prefix: Option<String>,
    /// Only the files that have a strand on this channel.
    pub channel: Option<u32>,
    /// How many to list, at most.
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub limit: Option<u64>,
    /// The `next_cursor` of the answer before.
    pub cursor: Option<String>,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PutFileQuery {
    /// Slots, or a duration such as `60s`. A new file needs one; left out on a change, it stays.
    pub window: Option<String>,
    /// The share of packets that a receiver may lose, up to a half: `0.1` or `10%`. Left out on a change, it stays.
    pub loss: Option<String>,
    /// With `loss`, the chance that such a receiver misses the window: from 1e-9 to 0.001, which is the default on a change too.
    #[param(value_type = Option<f64>)]
    pub risk: Option<Risk>,
    /// On a change with no `risk`, keep the margin for loss that the version on air has.
    pub keep_risk: Option<bool>,
    /// Send it in gzip, if that makes it smaller. Left out on a change, it stays.
    pub gzip: Option<bool>,
    /// The time of last change that receivers give it, in whole seconds from 1970 on. A new time alone changes nothing.
    #[param(value_type = Option<String>, format = DateTime)]
    pub modified: Option<Timestamp>,
    /// Whether receivers make it executable. Left out on a change, it stays.
    pub executable: Option<bool>,
    /// Refuse the body unless it has this sum, in hex.
    pub sha256: Option<String>,
}

#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct GetFileQuery {
    /// Give the version that this strand carries. An old one is kept for a few seconds after its end.
    pub page: Option<u64>,
    /// Give the bytes that go on air, which may be in gzip.
    pub as_sent: Option<bool>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FilePlanRequest {
    /// Files that would be put.
    pub files: Vec<PlannedFile>,
    /// The paths of those that would be removed first.
    #[serde(default)]
    pub remove: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PlannedFile {
    pub path: String,
    pub size: u64,
    /// Its size in gzip, if it would go out so.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent_size: Option<u64>,
    /// Slots or a duration.
    pub window: String,
    pub loss: Option<String>,
    #[schema(value_type = Option<f64>)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk: Option<Risk>,
    /// In hex. It tells whether the file on air would stay as it is.
    pub sha256: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct FilePlan {
    /// The channels that would be in use.
    pub channels: u32,
    /// The channels' worth of slots that would be taken.
    pub used: f64,
    /// Indices of `files`, in the order that they were found to fit in.
    pub order: Vec<usize>,
}

/// What a slot carries of a file.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct FilePart {
    pub id: u64,
    pub path: String,
    pub version: u64,
    /// From 0, which is the FDT, to `parts` - 1.
    pub part: u32,
}

impl FilePart {
    pub fn new(file: &File, broadcast: u64) -> Self {
        Self {
            id: file.id,
            path: file.path.to_string(),
            version: file.version,
            part: (broadcast % u64::from(file.coding.parts)) as u32,
        }
    }
}

/// All that a transmitter needs of a version, but for its bytes.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FileLayout {
    pub id: u64,
    pub path: String,
    pub version: u64,
    /// Its low 32 bits are the TOI, and its low 20 the FDT instance id.
    pub object: u64,
    /// On air.
    pub size: u64,
    pub media_type: String,
    /// These two are of the original bytes, so a transmitter that knows no `gzip` finds no bytes that fit.
    pub sha256: String,
    pub md5_base64: String,
    /// Set if it goes out in gzip.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gzip: Option<GzipLayout>,
    /// In seconds from 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modified_s: Option<u64>,
    #[serde(default)]
    pub executable: bool,
    pub window: u32,
    pub loss_millionths: u32,
    pub part_size: u16,
    pub parts: u32,
    /// How many of the parts are the FDT.
    pub fdt_parts: u32,
    /// How many packets one copy of the FDT takes.
    #[serde(default = "default_fdt_symbols")]
    pub fdt_symbols: u32,
    pub first_slot: u64,
    /// The strands have the ids from this one on.
    pub first_page: u64,
    pub strands: Vec<StrandLayout>,
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct GzipLayout {
    pub original_size: u64,
    /// Of the compressed bytes.
    pub sha256: String,
}

fn default_fdt_symbols() -> u32 {
    1
}

#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StrandLayout {
    pub window: u32,
    pub channel: u32,
    pub period: u32,
    pub offset: u32,
}

impl From<&File> for FileLayout {
    fn from(file: &File) -> Self {
        let strand = |Strand { window, leaf }: &Strand| StrandLayout {
            window: window.get(),
            channel: leaf.channel.0,
            period: leaf.period.get(),
            offset: leaf.offset,
        };
        Self {
            id: file.id,
            path: file.path.to_string(),
            version: file.version,
            object: file.object,
            size: file.coding.size,
            media_type: file.media_type.clone(),
            sha256: file.sums.sha256.clone(),
            md5_base64: file.sums.md5.clone(),
            gzip: file.packed.clone().map(
                |Packed {
                     original_size,
                     sha256,
                 }| GzipLayout {
                    original_size,
                    sha256,
                },
            ),
            modified_s: file.traits.modified_s,
            executable: file.traits.is_executable,
            window: file.window.get(),
            loss_millionths: file.coding.loss.millionths(),
            part_size: file.coding.part_size,
            parts: file.coding.parts,
            fdt_parts: file.coding.fdt_parts,
            fdt_symbols: file.coding.fdt_symbols,
            first_slot: file.first_slot.0,
            first_page: file.first_page.0,
            strands: file.strands.iter().map(strand).collect(),
        }
    }
}

impl FileLayout {
    /// `None` if no server could have written it.
    pub fn into_file(self) -> Option<File> {
        let strand = |strand: StrandLayout| {
            Some(Strand {
                window: Window::new(strand.window)?,
                leaf: Leaf {
                    channel: ChannelId(strand.channel),
                    period: Period::new(strand.period)?,
                    offset: strand.offset,
                },
            })
        };
        let coding = Coding {
            size: self.size,
            part_size: self.part_size,
            loss: Loss::from_millionths(self.loss_millionths.into())?,
            parts: self.parts,
            fdt_parts: self.fdt_parts,
            fdt_symbols: self.fdt_symbols,
        };
        Some(File {
            id: self.id,
            path: FilePath::new(&self.path).ok()?,
            version: self.version,
            object: self.object,
            media_type: self.media_type,
            window: Window::new(self.window)?,
            coding: Some(coding).filter(Coding::is_sound)?,
            sums: Sums {
                sha256: self.sha256,
                md5: self.md5_base64,
            },
            traits: Traits {
                wants_gzip: self.gzip.is_some(),
                modified_s: self.modified_s,
                is_executable: self.executable,
            },
            packed: self.gzip.map(
                |GzipLayout {
                     original_size,
                     sha256,
                 }| Packed {
                    original_size,
                    sha256,
                },
            ),
            upload: 0,
            first_page: PageId(self.first_page),
            strands: self
                .strands
                .into_iter()
                .map(strand)
                .collect::<Option<_>>()?,
            first_slot: Slot(self.first_slot),
        })
    }
}
