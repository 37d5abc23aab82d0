//! Hands a ring to each dataplane that connects, and wakes the RIB when it has made room or gone.

#![allow(unsafe_code, reason = "it registers a descriptor with tokio")]

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use peregrine_common::channel::Writer;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::rib::Handle;

pub async fn serve(listener: UnixListener, rib: Handle) {
    serve_newest(listener, |stream| {
        let rib = rib.clone();
        async move {
            let Err(error) = attend(stream, &rib).await;
            warn!("lost the dataplane: {error}");
        }
    })
    .await
}

/// Runs `attend` for each connection until the next comes. There is one dataplane, so the last is then over.
pub async fn serve_newest<F>(listener: UnixListener, attend: impl Fn(UnixStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut connection = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                connection.shutdown().await;
                connection.spawn(attend(stream));
            }
            Err(error) => {
                warn!("cannot accept the dataplane's connection: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

async fn attend(stream: UnixStream, rib: &Handle) -> io::Result<std::convert::Infallible> {
    let writer = Writer::offer(&stream)?;
    drop(stream);
    let descriptor = writer.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps its one descriptor open for as long as it is registered.
    let signal = unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?;
    info!("the dataplane has connected");
    rib.connect_dataplane(writer);
    loop {
        signal.readable().await?.clear_ready();
        rib.poll_dataplane().await.map_err(io::Error::other)?;
    }
}
