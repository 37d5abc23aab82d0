//! The daemon's end of a control socket.

use std::fs;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, lchown};
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use nix::sys::stat::{self, FchmodatFlags, Mode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Interest};
use tokio::net::unix::{ReadHalf, WriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{sleep, timeout};

use super::{Line, encode};
use crate::process::failed;
use crate::run_dir;

pub(super) const MAX_CLIENTS: usize = 128;
/// So many of those places are only for root, so that no other user can lock the operator out.
const KEPT_FOR_ROOT: usize = 16;
pub(super) const MAX_REQUEST_BYTES: u64 = 1 << 20;
const REQUEST_PATIENCE: Duration = Duration::from_secs(30);
/// How many items are queued for a slow client before the handler has to wait.
const QUEUED_ITEMS: usize = 256;
/// How long a handler may keep running after its client has gone, so that a requested change is not left half done.
const ORPHAN_PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(200);

/// Listens at `path`, replacing any socket that an earlier process left, and anything that another user has put in a
/// directory of this process's. The caller must hold the role's lock and be inside a tokio runtime.
///
/// Only root, this process's user, and `group` (by default this process's own) can connect.
///
/// # Errors
/// The error names the path or the group at fault.
pub fn bind(path: &Path, group: Option<&str>) -> io::Result<UnixListener> {
    let listening = listen(path, group).or_else(|error| {
        if run_dir::is_squatted(path) { run_dir::replace(path, |fresh| listen(fresh, group)) } else { Err(error) }
    });
    listening.map_err(|error| failed("listen on", path, &error))
}

fn listen(path: &Path, group: Option<&str>) -> io::Result<UnixListener> {
    let address = UnixAddr::new(path).map_err(|_| io::Error::other("a socket's path may have at most 107 bytes"))?;
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let fd = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    socket::bind(fd.as_raw_fd(), &address)?;
    // Nobody can connect before `listen`, so the permissions are in place in time.
    if let Some(name) = group {
        let group = nix::unistd::Group::from_name(name)?
            .ok_or_else(|| io::Error::other(format!("there is no group named {name:?}")))?;
        lchown(path, None, Some(group.gid.as_raw()))
            .map_err(|error| io::Error::new(error.kind(), format!("cannot give it to group {name:?}: {error}")))?;
    }
    stat::fchmodat(nix::fcntl::AT_FDCWD, path, Mode::from_bits_truncate(0o660), FchmodatFlags::NoFollowSymlink)?;
    socket::listen(&fd, Backlog::MAXCONN)?;
    UnixListener::from_std(fd.into())
}

/// The client has gone, so the handler can stop. `?` turns it into a handler's error.
#[derive(Debug, thiserror::Error)]
#[error("the client has gone")]
pub struct Gone;

impl From<Gone> for String {
    fn from(gone: Gone) -> Self {
        gone.to_string()
    }
}

/// Where a handler sends its items. The answer ends when the handler returns.
#[derive(Clone)]
pub struct Reply {
    lines: mpsc::Sender<serde_json::Result<Vec<u8>>>,
    client_uid: Option<u32>,
}

impl Reply {
    /// The user that the client ran as when it connected, if the kernel said.
    pub fn client_uid(&self) -> Option<u32> {
        self.client_uid
    }

    /// Sends one item, waiting while the client is slow to read.
    pub fn item<T: Serialize + ?Sized>(&self, item: &T) -> impl Future<Output = Result<(), Gone>> + use<'_, T> {
        let line = encode(&Line::Item(item));
        async move { self.lines.send(line).await.map_err(|_| Gone) }
    }

    /// Completes when the client has gone. A handler that streams without end selects on this beside its events.
    pub async fn closed(&self) {
        self.lines.closed().await;
    }
}

/// Answers each connection's request with `handler`, in a task of its own, and never returns.
pub async fn serve<R, H, F>(listener: UnixListener, handler: H)
where
    R: DeserializeOwned + Send,
    H: Fn(R, Reply) -> F + Send + Sync + 'static,
    F: Future<Output = Result<(), String>> + Send,
{
    let handler = Arc::new(handler);
    let slots = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let Ok((mut stream, _)) = listener.accept().await else {
            sleep(POLL).await;
            continue;
        };
        if slots.available_permits() <= KEPT_FOR_ROOT && uid_of(&stream) != Some(0) {
            let limit = MAX_CLIENTS - KEPT_FOR_ROOT;
            let _ =
                finish(&mut stream, Err(format!("too many clients: the limit is {limit}, and {MAX_CLIENTS} for root")))
                    .await;
            continue;
        }
        let Ok(slot) = slots.clone().try_acquire_owned() else {
            let _ = finish(&mut stream, Err(format!("too many clients: the limit is {MAX_CLIENTS}"))).await;
            continue;
        };
        let handler = handler.clone();
        tokio::spawn(async move {
            let outcome = match read_request(&mut stream).await {
                Ok(request) => answer(&mut stream, |reply| handler(request, reply)).await,
                Err(error) => Err(error),
            };
            let _ = finish(&mut stream, outcome).await;
            drop(slot);
        });
    }
}

fn uid_of(stream: &UnixStream) -> Option<u32> {
    stream.peer_cred().ok().map(|client| client.uid())
}

async fn finish(stream: &mut UnixStream, outcome: Result<(), String>) -> io::Result<()> {
    stream.write_all(&encode(&outcome.map_or_else(Line::<()>::Error, |()| Line::Done(true)))?).await
}

async fn read_request<R: DeserializeOwned>(stream: &mut UnixStream) -> Result<R, String> {
    let mut line = Vec::new();
    let mut reader = BufReader::new(stream.take(MAX_REQUEST_BYTES + 1));
    timeout(REQUEST_PATIENCE, reader.read_until(b'\n', &mut line))
        .await
        .map_err(|_| format!("no request line came within {} seconds", REQUEST_PATIENCE.as_secs()))?
        .map_err(|error| error.to_string())?;
    if line.len() as u64 > MAX_REQUEST_BYTES {
        return Err(format!("the request is longer than {MAX_REQUEST_BYTES} bytes"));
    }
    serde_json::from_slice(&line).map_err(|error| format!("bad request: {error}"))
}

async fn answer<F>(stream: &mut UnixStream, handle: impl FnOnce(Reply) -> F) -> Result<(), String>
where
    F: Future<Output = Result<(), String>>,
{
    let (sender, mut lines) = mpsc::channel(QUEUED_ITEMS);
    let mut handling = pin!(handle(Reply { lines: sender, client_uid: uid_of(stream) }));
    let (mut reader, mut writer) = stream.split();
    let mut outcome = None;
    let mut batch = Vec::new();
    let broken = loop {
        tokio::select! {
            biased;
            result = &mut handling, if outcome.is_none() => {
                outcome = Some(result);
                lines.close();
            }
            count = lines.recv_many(&mut batch, QUEUED_ITEMS) => {
                if count == 0 {
                    // All items have been sent, but a handler that dropped its `Reply` may still be running.
                    return match outcome {
                        Some(outcome) => outcome,
                        None => handling.await,
                    };
                }
                if let Err(error) = write(&mut writer, &mut batch).await {
                    break error.to_string();
                }
            }
            () = hung_up(&mut reader) => break Gone.to_string(),
        }
    };
    drop(lines);
    if outcome.is_none() {
        let _ = timeout(ORPHAN_PATIENCE, handling).await;
    }
    Err(broken)
}

async fn write(writer: &mut WriteHalf<'_>, batch: &mut Vec<serde_json::Result<Vec<u8>>>) -> io::Result<()> {
    let mut bytes = Vec::new();
    for line in batch.drain(..) {
        bytes.append(&mut line?);
    }
    writer.write_all(&bytes).await
}

/// Completes when the client has closed the connection fully. End of input is not enough, because a client such as
/// `socat` shuts down its sending side after the request and keeps reading.
async fn hung_up(reader: &mut ReadHalf<'_>) {
    while reader.read(&mut [0; 256]).await.is_ok_and(|count| count > 0) {}
    while reader.ready(Interest::WRITABLE).await.is_ok_and(|ready| !ready.is_write_closed()) {
        sleep(POLL).await;
    }
}
