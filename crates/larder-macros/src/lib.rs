#![doc = include_str!("../README.md")]

mod argument;
mod duration;
mod expand;
mod function;
mod output;
mod settings;
mod types;

use proc_macro::TokenStream;

/// Puts a cache in front of a function, async or not. Its arguments are the key, and its body is
/// the loader: callers with one key share one run.
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # #[derive(Clone)] struct Pool;
/// # impl Pool {
/// #     async fn name_of(&self, id: u64) -> std::io::Result<String> { Ok(format!("user {id}")) }
/// # }
/// # let pool = Pool;
/// #[larder::cached(ttl = "30s", stale_for = "5m", capacity = 1000, skip(pool))]
/// async fn user_name(pool: &Pool, id: u64) -> std::io::Result<String> {
///     pool.name_of(id).await
/// }
///
/// assert_eq!(user_name(&pool, 7).await?, "user 7");
/// assert!(user_name_cache().invalidate(&7).await?);
/// # Ok(()) }
/// ```
///
/// Beside a function `f` comes `f_cache()`, with the same visibility, which returns its
/// `&'static CacheWithoutLoader<K, V, E>`. So `f` has to be a free function, and not generic.
///
/// # Settings
///
/// With none, values are kept for ever and without bound, as by `Cache::builder`. All but
/// the last four rows call the `Builder` method of the same name.
///
/// | Setting | Value |
/// |---|---|
/// | `ttl`, `stale_for`, `wait_before_stale`, `stale_if_error`, `error_ttl`, `expire_after_idle`, `load_timeout` | `"250ms"`, `"1h 30m"`, `"never"`, or a `Duration`. The units are `ns`, `us`, `ms`, `s`, `m`, `h` and `d`. |
/// | `ttl_from` | A function from `&K` and `&V` to the `Duration` for which that value is fresh |
/// | `capacity`, `max_concurrent_loads` | A constant, at least 1 |
/// | `refresh_ahead`, `ttl_jitter` | A constant from 0 to 1 |
/// | `eviction`, `clock`, `name` | An expression. The default name is the function's path. |
/// | `record_stats`, `report_metrics`, `trace_keys` | None |
/// | `skip(a, b)` | The arguments to leave out of the key |
/// | `map_err` | A function from `larder::Error<E>` to `E`, so that callers get the error type that you wrote |
/// | `configure` | A function from `Builder` to `Builder`, applied last: for callbacks, a weigher or a shared store. A `ConfigError` from it is a panic when the cache is first used. |
/// | `crate` | The path to larder, if it is not `::larder` |
///
/// # Arguments
///
/// The key is `()` with no arguments, the argument itself with one, and otherwise a tuple. Since an
/// async run outlives its caller, `&T` is kept as its `ToOwned` form, and so is the `T` of
/// `Option<&T>`. A hit on a key that is one reference copies nothing, but a tuple is built on
/// every call.
///
/// A skipped argument is used only if its call begins a run, and a skipped reference is not
/// copied on a plain hit. It must not change the result: every caller with that key gets the value.
///
/// ```
/// # #[tokio::main] async fn main() {
/// #[larder::cached]
/// async fn repeat(word: &str, times: usize) -> String {
///     word.repeat(times)
/// }
///
/// assert_eq!(repeat("ho", 3).await, "hohoho");
/// assert!(repeat_cache().contains(&("ho".to_owned(), 3)));
/// # }
/// ```
///
/// # Results
///
/// | The body returns | Callers get | What is cached |
/// |---|---|---|
/// | `Result<V, E>`, or an alias whose name ends in `Result` | `Result<V, larder::Error<E>>` | `Ok` values |
/// | any other `V` | `V` | every value, `None` too |
///
/// Callers share one error, so `E` need not be `Clone`. A function that returns no `Result`
/// cannot report a failure, so its callers panic if the body panics, needs its own key, runs past
/// `load_timeout` (60 seconds by default) or is async with no tokio runtime. Return `Result<V, Infallible>`
/// to handle those.
///
/// `E` has to be `Send + Sync`. If it is another crate's and not `Clone`, such as `reqwest::Error`,
/// callers cannot each have one, so they get `larder::Error<E>`. That is a standard error too, and a
/// caller that passes it on with `?` to `anyhow` or a box needs no change:
///
/// ```
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// #[larder::cached(ttl = "1m")]
/// async fn size_of(path: &str) -> std::io::Result<u64> {
///     Ok(std::fs::metadata(path)?.len())
/// }
///
/// assert!(size_of("Cargo.toml").await? > 0);
/// let Err(larder::Error::Load(error)) = size_of("no such file").await else { panic!() };
/// assert_eq!(error.kind(), std::io::ErrorKind::NotFound);
/// # Ok(()) }
/// ```
///
/// To keep `E` as the function's error type, say with `map_err` how to make one. For `anyhow::Error`
/// that is `|error| error.with_sources().into()`.
///
/// ```
/// # #[tokio::main] async fn main() {
/// use std::sync::Arc;
///
/// #[derive(Clone, Debug, PartialEq)]
/// enum AppError { NoSuchUser, Unavailable }
///
/// #[larder::cached(map_err = |it| it.convert(Arc::unwrap_or_clone, |_| AppError::Unavailable))]
/// async fn user_name(id: u64) -> Result<String, AppError> {
///     Err(AppError::NoSuchUser)
/// }
///
/// assert_eq!(user_name(7).await, Err(AppError::NoSuchUser));
/// # }
/// ```
///
/// Recursion needs no `Box::pin`:
///
/// ```
/// # #[tokio::main] async fn main() {
/// #[larder::cached]
/// async fn fibonacci(n: u32) -> u64 {
///     if n < 2 { n.into() } else { fibonacci(n - 1).await + fibonacci(n - 2).await }
/// }
///
/// assert_eq!(fibonacci(80).await, 23_416_728_348_467_685);
/// # }
/// ```
///
/// # Synchronous functions
///
/// These read through `Cache::get_blocking`, so they need no runtime, and should not be called from
/// async code. The body runs on the thread of the caller that missed, or that found the value
/// stale. A skipped argument is passed on as it is, so it may be any reference, `&mut` too.
///
/// ```
/// #[larder::cached(capacity = 100, skip(log))]
/// fn shout(word: &str, log: &mut Vec<String>) -> String {
///     log.push(word.to_owned());
///     word.to_uppercase()
/// }
///
/// let mut log = Vec::new();
/// assert_eq!([shout("ho", &mut log), shout("ho", &mut log)], ["HO", "HO"]);
/// assert_eq!(log, ["ho"]);
/// ```
///
/// # Runtimes and tests
///
/// The cache is a `static`, built at its first use and shared by every runtime. A caller that
/// waits for a run on a runtime that ends starts over on its own.
///
/// If that first use is under paused tokio time, values age by that runtime's clock for good, and
/// stop ageing when it ends. So when several tests in one binary need the function's values to
/// age, give it a `clock`, such as a `ManualClock` in a `LazyLock`.
#[proc_macro_attribute]
pub fn cached(settings: TokenStream, item: TokenStream) -> TokenStream {
    match expand::cached(settings.into(), item.clone().into()) {
        Ok(expansion) => expansion.into(),
        // The item stays, so that one mistake does not become an error at each of its callers.
        Err(error) => [error.into_compile_error().into(), item].into_iter().collect(),
    }
}
