use std::time::Duration;

use futures_util::future::select_ok;
use tokio::time::sleep;

/// How long a server has to answer before the next is asked too.
const HEAD_START: Duration = Duration::from_millis(100);

/// Asks the servers in turn, without waiting for one that is slow. There must be at least one.
pub(crate) async fn first_to_answer<'a, S, T, E, F: Future<Output = Result<T, E>>>(
    servers: &'a [S],
    ask: impl Fn(&'a S) -> F,
) -> Result<T, E> {
    let mut asks = Vec::new();
    for (turn, server) in (0..).zip(servers) {
        let asked = ask(server);
        asks.push(Box::pin(async move {
            if turn > 0 {
                sleep(HEAD_START * turn).await;
            }
            asked.await
        }));
    }
    select_ok(asks).await.map(|(answer, _)| answer)
}
