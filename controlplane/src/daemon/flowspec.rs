//! Streams the FlowSpec rules to each dataplane that connects.

use std::convert::Infallible;
use std::io;

use peregrine_common::flowspec::channel::GREETING;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tracing::debug;

use super::channel::serve_newest;
use crate::rib::Handle;

pub async fn serve(listener: UnixListener, rib: Handle) {
    serve_newest(listener, |stream| {
        let rib = rib.clone();
        async move {
            let Err(error) = attend(stream, &rib).await;
            debug!("the dataplane takes no more FlowSpec rules: {error}");
        }
    })
    .await
}

async fn attend(mut stream: UnixStream, rib: &Handle) -> io::Result<Infallible> {
    stream.write_all(&GREETING).await?;
    let wake = rib.connect_rule_feed().await;
    loop {
        let page = rib.rule_feed_page(wake.clone()).await;
        stream.write_all(&page).await?;
        if page.is_empty() {
            tokio::select! {
                () = wake.notified() => {}
                // The dataplane never writes, so this ends only with the connection.
                ended = stream.read_u8() => return Err(ended.err().unwrap_or(io::ErrorKind::InvalidData.into())),
            }
        }
    }
}
