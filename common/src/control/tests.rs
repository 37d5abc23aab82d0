//! The server and the client together, over a real socket.

use std::io::{self, Write};
use std::net::Shutdown;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

use super::server::{MAX_CLIENTS, MAX_REQUEST_BYTES};
use super::*;

#[derive(Serialize, Deserialize)]
enum Ask {
    Count(u64),
    Fail,
    Watch,
}

struct Server {
    path: PathBuf,
    /// Receives a message each time a `Watch` handler notices that its client has gone.
    ended: mpsc::Receiver<()>,
    runtime: tokio::runtime::Runtime,
    _dir: tempfile::TempDir,
}

fn server() -> Server {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("test.sock");
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (end, ended) = mpsc::channel();
    let listener = runtime.block_on(async {
        drop(bind(&path, None).unwrap());
        bind(&path, None).expect("a leftover socket is replaced")
    });
    runtime.spawn(serve(listener, move |ask, reply: Reply| {
        let end = end.clone();
        async move {
            reply.item(&0).await?;
            match ask {
                Ask::Count(limit) => {
                    for n in 1..limit {
                        reply.item(&n).await?;
                    }
                }
                Ask::Fail => return Err("no such neighbor".into()),
                Ask::Watch => {
                    reply.closed().await;
                    let _ = end.send(());
                }
            }
            Ok(())
        }
    }));
    Server { path, ended, runtime, _dir: dir }
}

impl Server {
    fn ask(&self, ask: Ask) -> Items<u64> {
        request(&self.path, &ask).unwrap().patience(Duration::from_secs(60)).unwrap()
    }

    fn raw(&self, bytes: &[u8]) -> String {
        let mut stream = UnixStream::connect(&self.path).unwrap();
        stream.write_all(bytes).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        io::read_to_string(stream).unwrap()
    }
}

#[test]
fn a_long_answer_arrives_whole_and_in_order_while_another_client_stalls() {
    let server = server();
    let _stalled = server.ask(Ask::Count(u64::MAX));
    assert!(server.ask(Ask::Count(50_000)).map(Result::unwrap).eq(0..50_000));
}

#[test]
fn an_error_follows_the_items_sent_before_it() {
    let server = server();
    let answer: Vec<_> = server.ask(Ask::Fail).collect();
    assert!(matches!(&answer[..], [Ok(0), Err(Error::Refused(why))] if why == "no such neighbor"));
}

#[test]
fn a_client_that_shuts_its_sending_side_still_gets_the_answer() {
    assert_eq!(server().raw(br#"{"Count":2}"#), "{\"item\":0}\n{\"item\":1}\n{\"done\":true}\n");
}

#[test]
fn a_malformed_or_oversized_request_is_told_why() {
    let server = server();
    assert!(server.raw(b"show routes\n").starts_with(r#"{"error":"bad request"#));
    assert!(server.raw(&vec![b' '; MAX_REQUEST_BYTES as usize + 1]).contains("longer than"));
}

#[test]
fn clients_past_the_limit_are_refused_and_a_quiet_stream_ends_with_its_client() {
    let server = server();
    let mut watchers: Vec<_> = (0..MAX_CLIENTS).map(|_| server.ask(Ask::Watch)).collect();
    assert!(watchers.iter_mut().all(|items| matches!(items.next(), Some(Ok(0)))));
    assert!(matches!(server.ask(Ask::Count(1)).next(), Some(Err(Error::Refused(why))) if why.contains("too many")));
    watchers.pop();
    server.ended.recv_timeout(Duration::from_secs(60)).unwrap();
}

#[test]
fn an_answer_cut_short_is_not_taken_for_a_whole_one() {
    let server = server();
    let mut items = server.ask(Ask::Watch);
    assert!(matches!(items.next(), Some(Ok(0))));
    drop(server.runtime);
    assert!(matches!(items.next(), Some(Err(Error::CutShort))));
    assert!(matches!(request::<u64>(&server.path, &Ask::Fail), Err(Error::NotRunning(_))));
}

#[test]
fn other_users_are_shut_out_and_an_unknown_group_is_named() {
    let server = server();
    assert_eq!(std::fs::metadata(&server.path).unwrap().permissions().mode() & 0o777, 0o660);
    let error = server.runtime.block_on(async { bind(&server.path, Some("no-such-group")) }).unwrap_err();
    assert!(error.to_string().contains("no group named \"no-such-group\""), "{error}");
}
