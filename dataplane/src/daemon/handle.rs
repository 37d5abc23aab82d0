//! How the control socket, the metrics and the watchdog reach the router's task.

use tokio::sync::{mpsc, oneshot};

use super::router::Router;

pub type Query = Box<dyn FnOnce(&mut Router) + Send>;

/// Lets other tasks and threads run a function on the router.
#[derive(Clone)]
pub struct Handle(mpsc::Sender<Query>);

impl Handle {
    const GONE: &str = "the dataplane is stopping";

    /// A handle, and the queries that the router is to run for it and its clones.
    pub fn new() -> (Handle, mpsc::Receiver<Query>) {
        let (sender, queries) = mpsc::channel(64);
        (Handle(sender), queries)
    }

    fn query<T: Send + 'static>(
        function: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> (Query, oneshot::Receiver<T>) {
        let (reply, answer) = oneshot::channel();
        (Box::new(move |router| drop(reply.send(function(router)))), answer)
    }

    pub async fn ask<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> Result<T, String> {
        let (query, answer) = Handle::query(function);
        let _ = self.0.send(query).await;
        answer.await.map_err(|_| Handle::GONE.into())
    }

    pub fn ask_blocking<T: Send + 'static>(
        &self,
        function: impl FnOnce(&mut Router) -> T + Send + 'static,
    ) -> Result<T, String> {
        let (query, answer) = Handle::query(function);
        let _ = self.0.blocking_send(query);
        answer.blocking_recv().map_err(|_| Handle::GONE.into())
    }
}
