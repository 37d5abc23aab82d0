//! BGP over plain blocking sockets, for tools that play a neighbour.

use std::io::{self, ErrorKind, Read, Write};

use super::encode;
use super::frame::{Frame, Kind, MAX_EXTENDED_MESSAGE, frames};
use super::notification::Notification;
use super::open::Open;

/// Cuts a stream into messages, reading many at a time.
pub struct Reader<R> {
    source: R,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
}

impl<R: Read> Reader<R> {
    pub fn new(source: R) -> Reader<R> {
        Reader { source, buffer: vec![0; 4 * MAX_EXTENDED_MESSAGE].into(), start: 0, end: 0 }
    }

    /// Waits for the next message. After a read timeout it may be called again, and nothing is lost.
    ///
    /// # Errors
    /// `UnexpectedEof` when the stream ends, and `InvalidData` for a bad header.
    pub fn message(&mut self) -> io::Result<Frame<'_>> {
        loop {
            let first = Frame::first(&self.buffer[self.start..self.end], MAX_EXTENDED_MESSAGE).map_err(invalid)?;
            if let Some((kind, length)) = first.map(|frame| (frame.kind, frame.bytes.len())) {
                self.start += length;
                return Ok(Frame { kind, bytes: &self.buffer[self.start - length..self.start] });
            }
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
            match self.source.read(&mut self.buffer[self.end..]) {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "the neighbor closed the connection")),
                Ok(count) => self.end += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Like [`Reader::message`], but returns every whole message that has been read.
    pub fn messages(&mut self) -> io::Result<&[u8]> {
        let first = self.message()?.bytes.len();
        let start = self.start - first;
        self.start += frames(&self.buffer[self.start..self.end]).map(|frame| frame.bytes.len()).sum::<usize>();
        Ok(&self.buffer[start..self.start])
    }

    /// Sends `ours` to `sink`, the other half of the connection, and returns the neighbour's OPEN once the session is
    /// established. [`Open::agree`] then says how to encode and decode.
    ///
    /// # Errors
    /// A refusal is `ConnectionAborted` and holds the [`Notification`].
    pub fn handshake(&mut self, sink: impl Write, ours: &Open) -> io::Result<Open> {
        let mut out = Vec::new();
        ours.write(&mut out);
        self.handshake_with(sink, &out)
    }

    /// [`Reader::handshake`], with an OPEN that has been written already.
    pub fn handshake_with(&mut self, mut sink: impl Write, open: &[u8]) -> io::Result<Open> {
        sink.write_all(open)?;
        let theirs = Open::parse(self.expect(Kind::Open)?).map_err(invalid)?;
        let mut out = Vec::new();
        encode::keepalive(&mut out);
        // If the neighbour has refused us and hung up, its NOTIFICATION says more than the failed write.
        let sent = sink.write_all(&out);
        self.expect(Kind::Keepalive)?;
        sent.map(|()| theirs)
    }

    fn expect(&mut self, kind: Kind) -> io::Result<&[u8]> {
        let frame = self.message()?;
        match frame.kind {
            found if found == kind => Ok(frame.body()),
            Kind::Notification => Err(io::Error::new(ErrorKind::ConnectionAborted, Notification::parse(frame.body()))),
            found => Err(io::Error::new(ErrorKind::InvalidData, format!("the neighbor sent {found:?}, not {kind:?}"))),
        }
    }
}

fn invalid(error: Notification) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, error)
}
