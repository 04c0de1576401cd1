//! The requests about files. Except in a batch of small files, a file's bytes are streamed in both
//! directions, and never held whole in memory.

use std::io::{self, Read};
use std::time::Duration;

use futures_util::stream;
use http_body_util::StreamBody;
use hyper::body::{Bytes, Frame};
use reqwest::header::CONTENT_LENGTH;
use reqwest::{Body, Method, RequestBuilder};
use serde::de::DeserializeOwned;

use super::connection::{Client, Download, TRANSFER_TIMEOUT};
use super::error::{Error, Result};
use crate::api::files::{
    FileBatchRequest, FileBatchResult, FileBody, FileFilter, FileList, FilePlan, FilePlanRequest,
    GetFileQuery, PutFileQuery,
};
use crate::file::{FilePath, PIECE_BYTES, in_url};
use crate::limits;

/// How long the server may send nothing before a file's download fails.
const DOWNLOAD_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Returns the URL path of the file that has this path on air, percent-encoded.
fn file_route(path: &str) -> String {
    format!("/v1/files/{}", in_url(path))
}

impl Client {
    /// Fetches the records of all files whose paths start with `prefix`, in as many requests as
    /// that takes.
    pub async fn files(&self, prefix: &str) -> Result<Vec<FileBody>> {
        let mut filter = FileFilter {
            prefix: Some(prefix.into()),
            limit: Some(limits::LIST as u64),
            ..FileFilter::default()
        };
        let mut files = Vec::new();
        loop {
            let list: FileList = self.get("/v1/files", &filter).await?;
            files.extend(list.files);
            filter.cursor = list.next_cursor;
            if filter.cursor.is_none() {
                return Ok(files);
            }
        }
    }

    /// Fetches the record of the file at exactly this path, or `None` if there is none.
    pub async fn file(&self, path: &str) -> Result<Option<FileBody>> {
        let filter = FileFilter {
            prefix: Some(path.into()),
            limit: Some(1),
            ..FileFilter::default()
        };
        let mut list: FileList = self.get("/v1/files", &filter).await?;
        Ok(list.files.pop_if(|file| file.path == path))
    }

    /// Asks the server whether a set of uploads and removals would fit, and changes nothing.
    pub async fn plan_files(&self, request: &FilePlanRequest) -> Result<FilePlan> {
        self.send_for_json(self.request(Method::POST, "/v1/plan/files").json(request))
            .await
    }

    /// Uploads the first `size` bytes of `source` as the file at `path`, and returns the file's
    /// record.
    pub async fn put_file(
        &self,
        path: &FilePath,
        query: &PutFileQuery,
        source: impl Read + Send + Sync + 'static,
        size: u64,
    ) -> Result<FileBody> {
        let frames = stream::try_unfold(source.take(size), async |mut source| {
            let mut bytes = Vec::with_capacity(PIECE_BYTES);
            source
                .by_ref()
                .take(PIECE_BYTES as u64)
                .read_to_end(&mut bytes)?;
            io::Result::Ok((!bytes.is_empty()).then(|| (Frame::data(Bytes::from(bytes)), source)))
        });
        let request = self
            .request(Method::PUT, &file_route(path.as_str()))
            .query(query)
            .timeout(TRANSFER_TIMEOUT);
        let request = request
            .header(CONTENT_LENGTH, size)
            .body(Body::wrap(StreamBody::new(frames)));
        self.send_upload(request).await
    }

    /// Removes and uploads many small files in one request: all of them, or none.
    pub async fn change_files(&self, batch: &FileBatchRequest) -> Result<FileBatchResult> {
        let request = self.request(Method::POST, "/v1/files").json(batch);
        self.send_upload(request.timeout(TRANSFER_TIMEOUT)).await
    }

    /// Sends a request with a long body, and tells a failure of that request from one of the
    /// server.
    async fn send_upload<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T> {
        match self.send_for_json(request).await {
            // A proxy that refuses a body may close the connection before its answer is read.
            Err(
                Error::Unreachable { server, cause } | Error::UnexpectedAnswer { server, cause },
            ) if self.status().await.is_ok() => Err(Error::UploadFailed { server, cause }),
            answer => answer,
        }
    }

    /// Takes the file at this path off the air, and returns its record.
    pub async fn remove_file(&self, path: &str) -> Result<FileBody> {
        self.send_for_json(self.request(Method::DELETE, &file_route(path)))
            .await
    }

    /// Starts downloading a file's bytes, which the caller then reads in chunks.
    pub async fn download(&self, path: &FilePath, query: &GetFileQuery) -> Result<Download<'_>> {
        let request = self
            .request(Method::GET, &file_route(path.as_str()))
            .query(query);
        self.start_download(request, DOWNLOAD_IDLE_TIMEOUT).await
    }
}
