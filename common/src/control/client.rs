//! A blocking client of a control socket, for commands and tests.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::marker::PhantomData;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Line, encode};

/// Why a request has no complete answer.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("nothing is listening on {}", .0.display())]
    NotRunning(PathBuf),
    #[error("no permission to use {}", .0.display())]
    Forbidden(PathBuf),
    /// The router understood the request and refused it.
    #[error("{0}")]
    Refused(String),
    #[error("the router did not answer in time")]
    TimedOut,
    #[error("the router went away before it had finished answering")]
    CutShort,
    #[error("cannot understand the router's answer: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("cannot talk to the router: {0}")]
    Io(#[from] io::Error),
}

/// Sends `request` to the socket at `path`, and returns the answer's items as they come.
pub fn request<T: DeserializeOwned>(path: &Path, request: &impl Serialize) -> Result<Items<T>, Error> {
    let mut stream = UnixStream::connect(path).map_err(|error| match error.kind() {
        ErrorKind::NotFound | ErrorKind::ConnectionRefused => Error::NotRunning(path.into()),
        ErrorKind::PermissionDenied => Error::Forbidden(path.into()),
        _ => crate::process::failed("connect to", path, &error).into(),
    })?;
    // A server that refuses the connection closes it early. Ignore the failed write, and read its reason.
    let _ = stream.write_all(&encode(request)?);
    Ok(Items { reader: BufReader::with_capacity(1 << 16, stream), line: Vec::new(), ended: false, item: PhantomData })
}

/// An iterator over an answer's items. It ends after the first error, and dropping it cancels the request.
pub struct Items<T> {
    reader: BufReader<UnixStream>,
    line: Vec<u8>,
    ended: bool,
    item: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Items<T> {
    /// Gives up with [`Error::TimedOut`] when the router is silent for this long. By default it waits for ever.
    pub fn patience(self, patience: Duration) -> Result<Self, Error> {
        self.reader.get_ref().set_read_timeout(Some(patience))?;
        Ok(self)
    }

    /// Whether reading the next item may block. A caller that prints items should flush its output then.
    pub fn is_drained(&self) -> bool {
        !self.reader.buffer().contains(&b'\n')
    }

    fn read(&mut self) -> Result<Option<T>, Error> {
        self.line.clear();
        self.reader.read_until(b'\n', &mut self.line).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Error::TimedOut,
            ErrorKind::ConnectionReset => Error::CutShort,
            _ => error.into(),
        })?;
        if !self.line.ends_with(b"\n") {
            return Err(Error::CutShort);
        }
        match serde_json::from_slice(&self.line)? {
            Line::Item(item) => Ok(Some(item)),
            Line::Done(_) => Ok(None),
            Line::Error(message) => Err(Error::Refused(message)),
        }
    }
}

impl<T: DeserializeOwned> Iterator for Items<T> {
    type Item = Result<T, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.read().transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next
    }
}
