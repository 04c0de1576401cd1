//! Swagger UI, which `/docs` loads. It is embedded as its release archive.

use std::io::{Cursor, Read};

use axum::body::Bytes;
use tokio::sync::OnceCell;
use utoipa_swagger_ui_vendored::SWAGGER_UI_VENDORED;
use zip::ZipArchive;
use zip::result::{ZipError, ZipResult};

use crate::service::background;

/// One file in Swagger UI's embedded zip archive, which is unpacked when it is first asked for.
pub struct ViewerFile {
    pub name: &'static str,
    bytes: OnceCell<Bytes>,
}

/// The files of Swagger UI that `/docs` loads.
pub static FILES: [ViewerFile; 2] = [
    ViewerFile::named("swagger-ui.css"),
    ViewerFile::named("swagger-ui-bundle.js"),
];

impl ViewerFile {
    const fn named(name: &'static str) -> Self {
        Self {
            name,
            bytes: OnceCell::const_new(),
        }
    }

    /// Returns the file's contents, unpacking them on a background thread the first time.
    pub async fn bytes(&self) -> Bytes {
        let name = self.name;
        let work = move || unpack(name).expect("the embedded archive has this file");
        self.bytes.get_or_init(|| background(work)).await.clone()
    }
}

/// Decompresses the file `name` from the `dist` folder of Swagger UI's archive.
fn unpack(name: &str) -> ZipResult<Bytes> {
    let mut archive = ZipArchive::new(Cursor::new(SWAGGER_UI_VENDORED))?;
    let root = archive.root_dir(|_| true)?.ok_or(ZipError::FileNotFound)?;
    let mut file = archive.by_name(&format!("{}/dist/{name}", root.display()))?;
    let mut bytes = Vec::with_capacity(file.size() as usize);
    file.read_to_end(&mut bytes)?;
    Ok(bytes.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn each_file_is_unpacked() {
        for (file, word) in FILES.iter().zip([".swagger-ui", "SwaggerUIBundle"]) {
            let bytes = file.bytes().await;
            assert!(str::from_utf8(&bytes).unwrap().contains(word));
        }
    }
}
