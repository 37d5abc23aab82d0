//! The control sockets' protocol: lines of JSON over a Unix stream socket.
//!
//! A client sends one request. The answer is any number of `{"item":...}` lines and then `{"done":true}` or
//! `{"error":"..."}`. Items stream, so a table of a million routes is never held whole on either side, and the closing
//! line tells a complete answer from one that a dying process cut short.

mod bounded;
mod client;
mod server;
#[cfg(test)]
mod tests;

pub use bounded::request_one;
pub use client::{Error, Items, request};
pub use server::{Gone, Reply, bind, serve};

use serde::{Deserialize, Serialize};

/// One line of an answer.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Line<T> {
    Item(T),
    Done(bool),
    Error(String),
}

fn encode(value: &impl Serialize) -> serde_json::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}
