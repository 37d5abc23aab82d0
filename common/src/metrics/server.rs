//! The HTTP server behind `/metrics` and `/health`.
//!
//! It answers one GET for each connection and then closes it, which is all that Prometheus and a load balancer's
//! probe need, and keeps a web framework out of a privileged process.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus::{Registry, TextEncoder};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use crate::problems::{self, Severity};

/// Connections served at once. Further ones are closed unanswered.
const MAX_CLIENTS: usize = 32;
const MAX_REQUEST_BYTES: usize = 8192;
/// How long one request and its answer may take.
const PATIENCE: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(1);

/// Serves `registry` on `address`, and never returns. If the address is taken, it says so and keeps trying.
///
/// `/health` answers 503 with the reasons, one a line, while `health` fails or one of the process's [`problems`] is an
/// error, and otherwise 200. Collectors and `health` run on a blocking thread.
pub async fn serve<H>(address: SocketAddr, registry: Registry, health: H)
where
    H: Fn() -> Result<(), String> + Send + Sync + 'static,
{
    let listener = bind(address).await;
    let pages = Arc::new(Pages { registry, health: Box::new(health) });
    let slots = Arc::new(Semaphore::new(MAX_CLIENTS));
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(RETRY).await;
            continue;
        };
        let Ok(slot) = slots.clone().try_acquire_owned() else { continue };
        let pages = pages.clone();
        tokio::spawn(async move {
            let _ = tokio::time::timeout(PATIENCE, answer(stream, pages)).await;
            drop(slot);
        });
    }
}

async fn bind(address: SocketAddr) -> TcpListener {
    let mut said = false;
    loop {
        match TcpListener::bind(address).await {
            Ok(listener) => {
                tracing::info!("serving metrics on http://{address}/metrics");
                return listener;
            }
            Err(error) if !said => tracing::warn!("cannot serve metrics on {address}: {error}; still trying"),
            Err(_) => {}
        }
        said = true;
        tokio::time::sleep(RETRY).await;
    }
}

struct Pages {
    registry: Registry,
    health: Box<dyn Fn() -> Result<(), String> + Send + Sync>,
}

impl Pages {
    fn get(&self, path: &str) -> (&'static str, String) {
        match path.split('?').next() {
            Some("/metrics") => {
                match TextEncoder::new().encode_to_string(&[problems::families(), self.registry.gather()].concat()) {
                    Ok(text) => ("200 OK", text),
                    Err(error) => ("500 Internal Server Error", format!("{error}\n")),
                }
            }
            Some("/health") => {
                let errors = problems::current().into_iter().filter(|problem| problem.severity == Severity::Error);
                let reasons = (self.health)().err().into_iter().chain(errors.map(|problem| problem.to_string()));
                let lines: String = reasons.map(|reason| format!("{}\n", crate::text::safe(&reason))).collect();
                if lines.is_empty() { ("200 OK", "ok\n".into()) } else { ("503 Service Unavailable", lines) }
            }
            _ => ("404 Not Found", "the pages are /metrics and /health\n".into()),
        }
    }
}

/// The request's method and path, or `None` if it is not HTTP or is too long.
async fn read_request(stream: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let mut buffer = vec![0; MAX_REQUEST_BYTES];
    let mut filled = 0;
    loop {
        let read = stream.read(&mut buffer[filled..]).await?;
        filled += read;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..filled]) {
            Ok(httparse::Status::Complete(_)) => {
                return Ok(request.method.map(str::to_owned).zip(request.path.map(str::to_owned)));
            }
            Ok(httparse::Status::Partial) if read > 0 && filled < buffer.len() => {}
            _ => return Ok(None),
        }
    }
}

async fn answer(mut stream: TcpStream, pages: Arc<Pages>) -> io::Result<()> {
    let request = read_request(&mut stream).await?;
    let head_only = request.as_ref().is_some_and(|(method, _)| method == "HEAD");
    let (status, body) = match request {
        Some((method, path)) if method == "GET" || head_only => {
            tokio::task::spawn_blocking(move || pages.get(&path)).await?
        }
        Some(_) => ("405 Method Not Allowed", String::new()),
        None => ("400 Bad Request", String::new()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nContent-Length: {}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if head_only { "" } else { &body },
    );
    stream.write_all(response.as_bytes()).await?;
    stream.shutdown().await
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn ask(address: SocketAddr, request: &str) -> String {
        let mut stream = loop {
            match TcpStream::connect(address).await {
                Ok(stream) => break stream,
                Err(_) => tokio::time::sleep(Duration::from_millis(20)).await,
            }
        };
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).await.unwrap();
        response
    }

    #[tokio::test]
    async fn it_waits_for_a_taken_port_and_then_answers_every_kind_of_request() {
        crate::testing::enter_new_namespace();
        let squatter = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = squatter.local_addr().unwrap();
        let registry = Registry::new();
        let counter = prometheus::IntCounter::new("peregrine_things_total", "Things.").unwrap();
        counter.inc_by(7);
        registry.register(Box::new(counter)).unwrap();
        tokio::spawn(serve(address, registry, || Err("no port is up".into())));
        tokio::task::yield_now().await;
        drop(squatter);

        for (request, status, ending) in [
            ("GET /metrics?x=1 HTTP/1.1\r\nHost: a\r\n\r\n", "200", "peregrine_things_total 7\n"),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", "200", "\r\n\r\n"),
            ("GET /health HTTP/1.0\r\n\r\n", "503", "no port is up\n"),
            ("GET / HTTP/1.1\r\n\r\n", "404", "/health\n"),
            ("PUT /metrics HTTP/1.1\r\n\r\n", "405", "\r\n\r\n"),
            ("\x16\x03\x01", "400", "\r\n\r\n"),
            (&"G".repeat(MAX_REQUEST_BYTES), "400", "\r\n\r\n"),
        ] {
            let response = tokio::time::timeout(Duration::from_secs(60), ask(address, request)).await.unwrap();
            assert!(response.starts_with(&format!("HTTP/1.1 {status}")) && response.ends_with(ending), "{response}");
        }
    }
}
