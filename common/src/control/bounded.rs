//! A client of a control socket for a daemon that does not trust the process which answers.

use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use super::{Error, Line, encode};

/// Sends `request` to the socket at `path`, and gives the answer's first item. It reads at most `most_bytes`, and
/// never blocks its thread, so that a timeout around it always holds.
///
/// # Errors
/// Nothing listens, the request is refused, or the answer is too long or has no such item.
pub async fn request_one<T: DeserializeOwned>(
    path: &Path,
    request: &impl Serialize,
    most_bytes: u64,
) -> Result<T, Error> {
    let (mut stream, mut answer) = (UnixStream::connect(path).await?, Vec::new());
    stream.write_all(&encode(request)?).await?;
    stream.take(most_bytes).read_to_end(&mut answer).await?;
    let end = answer.iter().position(|&byte| byte == b'\n').ok_or(Error::CutShort)?;
    match serde_json::from_slice(&answer[..end])? {
        Line::Item(item) => Ok(item),
        Line::Done(_) => Err(Error::CutShort),
        Line::Error(message) => Err(Error::Refused(message)),
    }
}
