//! The connection to one BMP collector. Each new one starts with the whole table.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use peregrine_common::configuration;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use super::{Failure, bmp};
use crate::rib::Handle;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a collector may take over one page.
const WRITE_TIMEOUT: Duration = Duration::from_secs(300);
const MAX_RETRY: Duration = Duration::from_secs(32);
/// How often an idle task asks the RIB, since statistics and End-of-RIB fall due without any change to wake it.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub(super) async fn serve(settings: configuration::Bmp, rib: Handle) {
    let failure = Failure { kind: "bmp-collector", subject: format!("BMP collector {}", settings.address) };
    let mut retry = Duration::from_millis(500);
    loop {
        let began = Instant::now();
        let Err(error) = connection(&settings, &rib, &failure).await;
        failure.raise(format!("{error}; trying again"));
        retry = if began.elapsed() > MAX_RETRY { Duration::from_secs(1) } else { MAX_RETRY.min(retry * 2) };
        sleep(retry).await;
    }
}

/// A connection that sends a Termination message if it is dropped between two messages.
struct Connection {
    stream: TcpStream,
    between_messages: bool,
}

impl Connection {
    async fn write(&mut self, messages: &[u8]) -> io::Result<()> {
        self.between_messages = false;
        let written = timeout(WRITE_TIMEOUT, self.stream.write_all(messages)).await;
        written.map_err(|_| io::Error::other("it has stopped reading"))??;
        self.between_messages = true;
        Ok(())
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if self.between_messages {
            let mut termination = Vec::new();
            bmp::termination(&mut termination);
            let _ = self.stream.try_write(&termination);
        }
    }
}

async fn connection(settings: &configuration::Bmp, rib: &Handle, failure: &Failure) -> io::Result<Infallible> {
    let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(settings.address)).await??;
    SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
    info!("BMP collector {}: connected", settings.address);
    failure.clear();
    let mut connection = Connection { stream, between_messages: true };
    let mut initiation = Vec::new();
    bmp::initiation(&mut initiation, nix::unistd::gethostname().unwrap_or_default().as_encoded_bytes());
    connection.write(&initiation).await?;

    let wake = rib.add_collector(settings.clone()).await;
    loop {
        let (page, more) = rib.collector_page(Arc::clone(&wake)).await.map_err(io::Error::other)?;
        connection.write(&page).await?;
        if !more {
            // A collector has nothing to say (section 3.2), so reading only shows when it hangs up.
            let mut ignored = [0; 512];
            tokio::select! {
                _ = timeout(POLL_INTERVAL, wake.notified()) => {}
                read = connection.stream.read(&mut ignored) => if read? == 0 {
                    return Err(io::Error::other("it closed the connection"));
                }
            }
        }
    }
}
