//! The wire types for files: records, uploads, plans, and the layouts that transmitters need.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::file::{Coding, File, FileAttributes, FilePath, Packed, Risk, Strand, Sums};
use crate::schedule::{ChannelId, Leaf, PageId, Period, Slot, Window};
use crate::units::Loss;

/// The record of one version of a file: its size, its settings, and when it is on air.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
// Generated clients have a `File` of their own.
#[schema(as = FileRecord)]
pub struct FileBody {
    /// The file's id, which is the same for all its versions.
    pub id: u64,
    pub path: String,
    /// The file's size in bytes, before any compression.
    pub size: u64,
    pub media_type: String,
    /// The SHA-256 of the file's bytes, in hex. In quotes, it is the file's `ETag`.
    pub sha256: String,
    /// The version number, which grows with each change to the file's bytes or settings.
    pub version: u64,
    /// The file's window: a receiver that listens for this many slots has the file.
    pub window: u32,
    /// The share of packets that a receiver may lose and still have the file within one window.
    pub loss: f64,
    /// Whether the file goes out in gzip when that makes it smaller.
    #[serde(default)]
    pub gzip: bool,
    /// The file's size on air in bytes, which is under `size` if it is compressed.
    #[serde(default)]
    pub sent_size: u64,
    /// The modification time that receivers give the file. Null if none was given.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub modified: Option<Timestamp>,
    /// Whether receivers make the file executable.
    #[serde(default)]
    pub executable: bool,
    /// How many packets the file needs in each window.
    pub parts: u32,
    /// The ids of the file's strands, the pages that carry it.
    pub pages: Vec<u64>,
    /// The capacity that the file takes, in channels: 0.5 is half of one channel's slots.
    pub share: f64,
    /// The slot from which this version is on air.
    pub first_slot: u64,
    /// When `first_slot` starts. The window is guaranteed from then on. The delay leaves a
    /// transmitter time to fetch the bytes.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub first_at: Option<Timestamp>,
    /// The slot one window after `first_slot`.
    pub complete_slot: u64,
    /// When `complete_slot` starts, and a receiver that has listened since `first_at` has the file.
    /// Receivers start again with each version, so do not change the file before then.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub complete_at: Option<Timestamp>,
    /// When the file goes off the air. Null unless it has been removed.
    #[schema(value_type = Option<String>, format = DateTime)]
    pub end_at: Option<Timestamp>,
}

/// One part of the list of files, sorted by path.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct FileList {
    pub files: Vec<FileBody>,
    /// If this is set, more files follow: ask again with it as `cursor`.
    pub next_cursor: Option<String>,
}

/// The query parameters for listing files.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct FileFilter {
    /// Only the files whose paths start with this text.
    pub prefix: Option<String>,
    /// Only the files that have a strand on this channel.
    pub channel: Option<u32>,
    /// The most files to list in one answer.
    #[param(minimum = 1, maximum = 10000, default = 100)]
    pub limit: Option<u64>,
    /// The `next_cursor` of the previous answer.
    pub cursor: Option<String>,
}

/// The query parameters for uploading a file: its settings on air.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PutFileQuery {
    /// The time in which a receiver must get the file: a number of slots, or a duration such as
    /// `60s`. A new file needs one. If you leave it out on a change, the file keeps its window.
    pub window: Option<String>,
    /// The share of packets that a receiver may lose, up to a half: `0.1` or `10%`. If you leave it
    /// out on a change, the file keeps its value.
    pub loss: Option<String>,
    /// The accepted chance that a receiver with that `loss` lacks the file after one window, from
    /// 1e-9 to 0.001. The default is 0.001, on a change too.
    #[param(value_type = Option<f64>)]
    pub risk: Option<Risk>,
    /// On a change with no `risk`, keep the margin for loss that the version on air has.
    pub keep_risk: Option<bool>,
    /// Send the file in gzip, if that makes it smaller. If you leave this out on a change, the file
    /// keeps its setting.
    pub gzip: Option<bool>,
    /// The modification time that receivers give the file, in whole seconds and not before 1970. A
    /// new time alone does not make a new version.
    #[param(value_type = Option<String>, format = DateTime)]
    pub modified: Option<Timestamp>,
    /// Whether receivers make the file executable. If you leave this out on a change, the file
    /// keeps its setting.
    pub executable: Option<bool>,
    /// Refuse the upload unless the body has this SHA-256, in hex.
    pub sha256: Option<String>,
}

/// The query parameters for downloading a file's bytes.
#[derive(Default, Serialize, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct GetFileQuery {
    /// Give the version that the strand with this page id carries. An old version is kept for a few
    /// seconds after its end.
    pub page: Option<u64>,
    /// Give the bytes that go on air, which may be in gzip.
    pub as_sent: Option<bool>,
}

/// Up to 1,000 files to put and remove together.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = FileBatch)]
pub struct FileBatchRequest {
    #[serde(default)]
    pub files: Vec<BatchedFile>,
    /// The paths of the files to remove first. A path that has no file is passed over.
    #[serde(default)]
    pub remove: Vec<String>,
}

/// One file of a batch. The fields from `window` on are the parameters of `PUT /v1/files/{path}`.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct BatchedFile {
    pub path: String,
    /// The file's bytes in Base64.
    pub content_base64: String,
    /// By default that of the version on air, or else a guess from the path.
    pub media_type: Option<String>,
    pub window: Option<String>,
    pub loss: Option<String>,
    #[schema(value_type = Option<f64>)]
    pub risk: Option<Risk>,
    pub gzip: Option<bool>,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub modified: Option<Timestamp>,
    pub executable: Option<bool>,
    pub sha256: Option<String>,
}

/// The answer to a batch of files.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct FileBatchResult {
    /// The request's `files` as they are on air, in the same order.
    pub files: Vec<FileBody>,
    /// The files that the request has removed.
    pub removed: Vec<FileBody>,
}

/// A set of uploads and removals to test for fit, without making them.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct FilePlanRequest {
    /// The files that would be uploaded.
    pub files: Vec<PlannedFile>,
    /// The paths of the files that would be removed first.
    #[serde(default)]
    pub remove: Vec<String>,
}

/// A file that would be uploaded, described without its bytes.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct PlannedFile {
    pub path: String,
    /// The file's size in bytes, before any compression.
    pub size: u64,
    /// The file's gzip size in bytes, if it would go out compressed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent_size: Option<u64>,
    /// The file's window: a number of slots, or a duration such as `60s`.
    pub window: String,
    /// The share of packets that a receiver may lose: `0.1` or `10%`.
    pub loss: Option<String>,
    /// The accepted chance that a receiver with that `loss` lacks the file after one window, from
    /// 1e-9 to 0.001.
    #[schema(value_type = Option<f64>)]
    #[serde(skip_serializing_if = "Option::is_none")]
    pub risk: Option<Risk>,
    /// The file's SHA-256, in hex, which tells the server whether the version on air would stay as
    /// it is.
    pub sha256: Option<String>,
}

/// The answer for a set of files that fits: the capacity that would be in use, and the order in
/// which to upload them.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct FilePlan {
    /// How many channels would be in use.
    pub channels: u32,
    /// The capacity that all pages and files would take, in channels.
    pub used: f64,
    /// Indices into the request's `files`, in the order in which they were found to fit. Upload
    /// them in this order.
    pub order: Vec<usize>,
}

/// The part of a file that one slot carries.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct FilePart {
    /// The file's id.
    pub id: u64,
    pub path: String,
    pub version: u64,
    /// The part's number, from 0, which is the FDT, to the file's `parts` - 1.
    pub part: u32,
}

impl FilePart {
    /// Describes the part in the file's packet number `broadcast`, as `File::broadcast` counts
    /// them.
    pub fn new(file: &File, broadcast: u64) -> Self {
        Self {
            id: file.id,
            path: file.path.to_string(),
            version: file.version,
            part: (broadcast % u64::from(file.coding.parts)) as u32,
        }
    }
}

/// Everything that a transmitter needs to send one version of a file, except its bytes.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct FileLayout {
    pub id: u64,
    pub path: String,
    pub version: u64,
    /// The version's FLUTE ids: the low 32 bits are the TOI, and the low 20 bits are the FDT
    /// instance id.
    pub object: u64,
    /// The file's size on air in bytes, after any compression.
    pub size: u64,
    pub media_type: String,
    /// The SHA-256 of the original bytes, in hex, even if the file goes out in gzip. An older
    /// transmitter that ignores `gzip` therefore finds no bytes that match both this and `size`.
    pub sha256: String,
    /// The MD5 of the original bytes, in Base64.
    pub md5_base64: String,
    /// The details of the compression. Given only if the file goes out in gzip.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gzip: Option<GzipLayout>,
    /// The modification time that receivers give the file, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modified_s: Option<u64>,
    #[serde(default)]
    pub executable: bool,
    /// The file's window, in slots.
    pub window: u32,
    /// The share of packets that a receiver may lose, in millionths.
    pub loss_millionths: u32,
    /// How many bytes of the file one packet carries.
    pub part_size: u16,
    /// How many packets the file needs in each window.
    pub parts: u32,
    /// How many of the `parts` carry the FDT, the table that describes the file.
    pub fdt_parts: u32,
    /// How many packets one copy of the FDT takes.
    #[serde(default = "default_fdt_symbols")]
    pub fdt_symbols: u32,
    /// The slot from which this version is on air.
    pub first_slot: u64,
    /// The page id of the first strand. The other strands have the ids that follow.
    pub first_page: u64,
    pub strands: Vec<StrandLayout>,
}

/// The extra details of a file that goes out in gzip.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct GzipLayout {
    /// The file's size in bytes before compression.
    pub original_size: u64,
    /// The SHA-256 of the compressed bytes, in hex.
    pub sha256: String,
}

/// Returns the `fdt_symbols` to assume when an older server leaves that field out.
fn default_fdt_symbols() -> u32 {
    1
}

/// The place of one strand, a page that carries a file: the slots of `channel` that equal `offset`
/// modulo `period`.
#[derive(Clone, Debug, Serialize, Deserialize, ToSchema)]
pub struct StrandLayout {
    /// The strand's own window, in slots.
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
    /// Converts the layout to a file's record, with 0 for its `upload`. `None` if a field is
    /// invalid, so that no server could have written the layout.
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
            traits: FileAttributes {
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
