use std::pin::pin;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use tokio::sync::SetOnce;

use super::timer::race;

/// The tasks that end with the cache's last handle. Clones are the same set.
#[derive(Clone, Default)]
pub(crate) struct Tasks {
    closed: Arc<SetOnce<()>>,
}

impl Tasks {
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn_boxed(Box::pin(task));
    }

    fn spawn_boxed(&self, task: BoxFuture<'static, ()>) {
        let tasks = self.clone();
        super::spawn(async move { _ = race(task, pin!(tasks.closed())).await });
    }

    pub(crate) fn close(&self) {
        let _ = self.closed.set(());
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.initialized()
    }

    pub(crate) async fn closed(&self) {
        self.closed.wait().await;
    }
}
