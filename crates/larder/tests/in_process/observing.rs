//! Statistics, callbacks, spans and metrics.

use futures_util::future::join_all;
use larder::{InsertOptions, RemovalCause};
use tracing::span::{Attributes, Id};
use tracing::{Instrument, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn statistics_count_each_read_once_and_each_load() {
    let origin = Origin::taking(10);
    assert_eq!(origin.behind(Cache::pull_through()).stats(), None);
    let cache = origin.behind(Cache::stale_while_revalidate().ttl(ms(100)).record_stats());
    join_all([1, 1, 1].map(|key| get(&cache, key))).await;
    cache.get_reading(&1).await.unwrap();
    let elsewhere = cache.clone();
    tokio::task::spawn_blocking(move || futures_util::FutureExt::now_or_never(get(&elsewhere, 1)))
        .await
        .unwrap();
    pass(100).await;
    join_all([1, 1].map(|key| get(&cache, key))).await;
    cache.wait_for_loads().await;
    origin.set_down(true);
    cache.get(&2).await.unwrap_err();

    let stats = cache.stats().unwrap();
    assert_eq!([stats.hits, stats.stale_hits, stats.misses, stats.shared_waits], [2, 2, 4, 2]);
    assert_eq!((stats.loads, stats.load_failures, stats.load_time), (3, 1, ms(30)));
}

#[tokio::test(start_paused = true)]
async fn each_removal_is_announced_and_counted_once_with_its_cause() {
    use RemovalCause::*;
    let (removals, log) = Log::new();
    let builder = Cache::auto_fetch(2, ms(100))
        .record_stats()
        .on_removal(move |_, &value, cause| log((value, cause)));
    let cache = Origin::default().behind(builder);
    cache.insert_many([(1, 1), (1, 2), (2, 3), (3, 4)]).await.unwrap();
    cache.invalidate_local(&2);
    cache.insert_with(5, 5, InsertOptions::new().tag("t")).await.unwrap();
    cache.invalidate_tag("t").await.unwrap();
    cache.clear_local();
    cache.insert_many([(6, 6), (7, 7)]).await.unwrap();
    pass(100).await;
    cache.insert_local(6, 8);
    cache.invalidate_local(&6);
    pass(2_000).await;

    let expected = [
        (1, Replaced),
        (2, Evicted),
        (3, Invalidated),
        (5, Invalidated),
        (4, Invalidated),
        (6, Expired),
        (8, Invalidated),
        (7, Expired),
    ];
    assert_eq!(removals.take(), expected);
    let stats = cache.stats().unwrap();
    assert_eq!([stats.replaced, stats.evicted, stats.invalidated, stats.expired], [1, 1, 4, 2]);
}

#[tokio::test(start_paused = true)]
async fn on_refresh_hears_of_stored_loads_but_not_of_inserts_or_overtaken_loads() {
    let (stored, log) = Log::new();
    let cache = Origin::taking(5).behind(Cache::pull_through().on_refresh(move |&key, _| log(key)));
    get(&cache, 1).await;
    cache.refresh(&2).await.unwrap();
    tokio::join!(biased; get(&cache, 3), async { cache.insert_local(3, 0) });
    assert_eq!(stored.take(), [1, 2]);
}

struct Spans<F>(F);

impl<S: Subscriber + for<'a> LookupSpan<'a>, F: Fn(String) + 'static> Layer<S> for Spans<F> {
    fn on_new_span(&self, attributes: &Attributes<'_>, id: &Id, context: Context<'_, S>) {
        let path: Vec<_> = context.span(id).unwrap().scope().map(|span| span.name()).collect();
        let mut line = path.join(" in ");
        attributes.record(&mut |field: &tracing::field::Field, value: &dyn std::fmt::Debug| {
            line += &format!(" {field}={value:?}");
        });
        self.0(line);
    }

    fn on_follows_from(&self, _: &Id, cause: &Id, context: Context<'_, S>) {
        self.0(format!("follows {}", context.span(cause).unwrap().name()));
    }
}

/// Describes each span of this thread to `log`, until the result is dropped.
pub(crate) fn record_spans(log: impl Fn(String) + Send + Sync + 'static) -> impl Sized {
    // With one subscriber, a span that another test's thread meets first is switched off for all.
    let second = tracing::Dispatch::new(tracing_subscriber::registry());
    (tracing::subscriber::set_default(tracing_subscriber::registry().with(Spans(log))), second)
}

#[tokio::test(start_paused = true)]
async fn a_load_belongs_to_its_callers_span_and_a_refresh_links_to_it() {
    let (spans, log) = Log::new();
    let _recording = record_spans(log);
    let loader = |_| async {
        pass(1).await;
        Ok((tracing::info_span!("query"), 0).1)
    };
    let builder = || Cache::stale_while_revalidate().ttl(ms(10)).name("users");
    let (quiet, loud) =
        (builder().build(loader).unwrap(), builder().trace_keys().build(loader).unwrap());
    let request = async {
        get(&quiet, 7).await;
        loud.insert_local(7, 0);
        pass(10).await;
        get(&loud, 7).await;
        loud.wait_for_loads().await;
    };
    request.instrument(tracing::info_span!("request")).await;
    let expected = [
        "request",
        r#"larder.load in request cache="users" keys=1"#,
        "query in larder.load in request",
        r#"larder.refresh cache="users" keys=1 key=7"#,
        "follows request",
        "query in larder.refresh",
    ];
    assert_eq!(spans.take(), expected);
}

#[cfg(feature = "metrics")]
#[tokio::test(start_paused = true)]
async fn metrics_are_published_under_the_caches_name_and_once_more_at_the_end() {
    let recorder = metrics_exporter_prometheus::PrometheusBuilder::new().build_recorder();
    let build = || {
        Origin::default().behind(Cache::auto_fetch(1, ms(99_999)).name("users").report_metrics())
    };
    let cache = metrics::with_local_recorder(&recorder, build);
    for key in [1, 1, 1, 2] {
        get(&cache, key).await;
    }
    pass(2_500).await;
    let page = recorder.handle().render();
    for line in [
        r#"larder_hits_total{cache="users"} 2"#,
        r#"larder_entries{cache="users"} 1"#,
        r#"larder_removals_total{cache="users",cause="evicted"} 1"#,
        r#"larder_load_duration_seconds_count{cache="users"} 2"#,
    ] {
        assert!(page.lines().any(|rendered| rendered == line), "{line} is not in {page}");
    }
    get(&cache, 2).await;
    drop(cache);
    assert!(recorder.handle().render().contains(r#"larder_hits_total{cache="users"} 3"#));
}
