//! One TCP connection's bytes: reading against credit, writing from the outbox, and closing after a NOTIFICATION.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::socket;
use crate::link::Outbox;
use crate::wire::frame::{self, MAX_EXTENDED_MESSAGE};

/// The most that one read takes, and so the size of a batch for the RIB.
const READ_BYTES: usize = 64 * 1024;
/// How many batches of one session may wait for the RIB.
const CREDIT: usize = 4;
/// How long a neighbour has to take our NOTIFICATION.
const LINGER_TIMEOUT: Duration = Duration::from_secs(2);

thread_local! {
    /// The read buffer of all sessions on this thread. Each keeps for itself only the start of an incomplete message.
    static BUFFER: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) enum Ready {
    Read,
    Write,
}

pub(super) struct Connection {
    stream: TcpStream,
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub opened: Instant,
    partial: Vec<u8>,
    credit: Arc<Semaphore>,
    permit: Option<OwnedSemaphorePermit>,
    /// Our own messages, which go before `chunks`.
    control: Vec<u8>,
    pub outbox: Arc<Outbox>,
    chunks: VecDeque<Bytes>,
    /// How much of the first chunk is written.
    offset: usize,
    written: u64,
    acknowledged: u64,
}

/// The bytes left over from the previous read, followed by new ones. [`Connection::keep`] takes back what is unused.
pub(super) struct Input {
    buffer: Vec<u8>,
    length: usize,
    pub permit: Option<OwnedSemaphorePermit>,
}

impl Input {
    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    /// Whether the read filled the buffer, so that there is most likely more to read.
    pub fn is_full(&self) -> bool {
        self.length >= READ_BYTES
    }
}

impl Drop for Input {
    fn drop(&mut self) {
        BUFFER.set(std::mem::take(&mut self.buffer));
    }
}

impl Connection {
    pub fn new(stream: TcpStream) -> io::Result<Connection> {
        Ok(Connection {
            local: stream.local_addr()?,
            remote: stream.peer_addr()?,
            stream,
            opened: Instant::now(),
            partial: Vec::new(),
            credit: Arc::new(Semaphore::new(CREDIT)),
            permit: None,
            control: Vec::new(),
            outbox: Arc::default(),
            chunks: VecDeque::new(),
            offset: 0,
            written: 0,
            acknowledged: 0,
        })
    }

    fn has_output(&self) -> bool {
        !self.control.is_empty() || !self.chunks.is_empty()
    }

    /// Waits until there is something to do. It may be cancelled.
    pub async fn ready(&mut self) -> Ready {
        let has_output = self.has_output();
        let readable = async {
            if self.permit.is_none() {
                self.permit = self.credit.clone().acquire_owned().await.ok();
            }
            self.stream.readable().await
        };
        tokio::select! {
            _ = readable => Ready::Read,
            _ = self.stream.writable(), if has_output => Ready::Write,
            () = self.outbox.changed() => Ready::Write,
        }
    }

    /// Reads once. The end of the stream is an error.
    pub fn read(&mut self) -> io::Result<Option<Input>> {
        let mut input = Input { buffer: BUFFER.take(), length: self.partial.len(), permit: None };
        input.buffer.resize(MAX_EXTENDED_MESSAGE + READ_BYTES, 0);
        match self.stream.try_read(&mut input.buffer[input.length..][..READ_BYTES]) {
            Ok(0) => Err(io::Error::new(ErrorKind::UnexpectedEof, "the neighbor closed the connection")),
            Ok(count) => {
                input.buffer[..input.length].copy_from_slice(&self.partial);
                (input.length, input.permit) = (input.length + count, self.permit.take());
                Ok(Some(input))
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Keeps the start of a message for the next read.
    pub fn keep(&mut self, partial: &[u8]) {
        self.partial.clear();
        self.partial.extend_from_slice(partial);
    }

    pub fn has_unread(&self) -> bool {
        socket::has_unread(&self.stream)
    }

    /// How many of our bytes the neighbour's kernel has acknowledged, if further ones have been sent to it.
    pub fn awaiting_acknowledgement(&self) -> Option<u64> {
        let waiting = socket::unacknowledged(&self.stream);
        (waiting > socket::unsent(&self.stream)).then(|| self.written.saturating_sub(waiting))
    }

    /// Queues a message of our own, and says whether it did. Behind waiting UPDATEs a KEEPALIVE would add nothing.
    pub fn queue(&mut self, message: &[u8]) -> bool {
        let fits = self.chunks.is_empty() && self.control.len() < frame::MAX_MESSAGE;
        if fits {
            self.control.extend_from_slice(message);
        }
        fits
    }

    /// Takes what the RIB has queued, and returns the number of messages.
    pub fn collect(&mut self) -> u64 {
        self.outbox.take(&mut self.chunks)
    }

    /// Writes once, and says whether the outbox has room again because of it.
    pub fn write(&mut self) -> io::Result<bool> {
        if !self.has_output() {
            return Ok(false);
        }
        let mut slices = [IoSlice::new(&self.control); 64];
        let mut used = 1;
        for (chunk, slice) in self.chunks.iter().zip(&mut slices[1..]) {
            *slice = IoSlice::new(&chunk[if used == 1 { self.offset } else { 0 }..]);
            used += 1;
        }
        let count = match self.stream.try_write_vectored(&slices[..used]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            result => result?,
        };
        self.written += count as u64;
        let of_chunks = count - self.control.drain(..count.min(self.control.len())).len();
        self.offset += of_chunks;
        while let Some(done) = self.chunks.pop_front_if(|chunk| chunk.len() <= self.offset) {
            self.offset -= done.len();
        }
        Ok(self.outbox.written(of_chunks))
    }

    /// Whether the neighbour has taken any of our bytes since the last call, or there are none to take. The kernel's
    /// buffer counts as waiting, as a neighbour that stops reading may never fill it.
    pub fn is_making_send_progress(&mut self) -> bool {
        let waiting = socket::unacknowledged(&self.stream);
        let before = std::mem::replace(&mut self.acknowledged, self.written.saturating_sub(waiting));
        self.acknowledged > before || waiting == 0
    }

    /// Finishes the message that is half written, sends `last`, and closes.
    pub fn close(mut self, last: &[u8]) -> impl Future<Output = ()> + use<> {
        if let Some(chunk) = self.chunks.front() {
            let mut end = 0;
            for frame in frame::frames(chunk) {
                if end >= self.offset {
                    break;
                }
                end += frame.bytes.len();
            }
            self.control.extend_from_slice(chunk.get(self.offset..end).unwrap_or_default());
        }
        self.control.extend_from_slice(last);
        let Connection { mut stream, control, .. } = self;
        let closing = async move {
            stream.write_all(&control).await?;
            stream.shutdown().await?;
            // To close with bytes unread would send a reset, which can overtake what we have just written.
            tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
        };
        async move {
            let _ = tokio::time::timeout(LINGER_TIMEOUT, closing).await;
        }
    }
}
