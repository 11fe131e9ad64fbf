//! The functions that can be cached, and the keys and results that they get.

use std::convert::Infallible;
use std::num::ParseIntError;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use futures_util::FutureExt;
use larder::{Cache, Error, WithoutLoader, cached};

#[tokio::test]
async fn a_function_without_arguments_or_a_result_runs_once() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[cached]
    async fn warm_up() {
        RUNS.fetch_add(1, SeqCst);
    }

    warm_up().await;
    warm_up().await;
    assert_eq!(RUNS.load(SeqCst), 1);
    assert!(warm_up_cache().contains(&()));
}

#[tokio::test]
async fn several_arguments_are_a_tuple_of_their_owned_forms() {
    #[cached]
    async fn describe(a: &str, b: &[u8], c: &Path, d: Option<&str>, e: &'static str) -> String {
        format!("{a} {b:?} {} {d:?} {e}", c.display())
    }

    assert_eq!(describe("a", &[2], Path::new("c"), Some("d"), "e").await, r#"a [2] c Some("d") e"#);
    assert_eq!(describe("a", &[2], Path::new("c"), None, "e").await, "a [2] c None e");
    let key = (String::from("a"), vec![2], PathBuf::from("c"), None::<String>, "e");
    assert!(describe_cache().invalidate_local(&key));
    assert_eq!(describe_cache().len(), 1);
}

#[tokio::test]
async fn a_hit_on_one_reference_allocates_nothing_and_copies_no_skipped_argument() {
    #[cached(skip(prefix))]
    async fn length(prefix: &str, word: &str) -> usize {
        prefix.len() + word.len()
    }

    let _: &Cache<String, usize, Infallible, WithoutLoader> = length_cache();
    assert_eq!(length("un", "tie").await, 5);
    assert_eq!(length("", "tie").await, 5);
    let allocations = allocation_counter::measure(|| {
        assert_eq!(length("another", "tie").now_or_never(), Some(5));
    });
    assert_eq!(allocations.count_total, 0);
}

#[tokio::test]
async fn a_skipped_value_need_only_be_send() {
    type Helper = Box<dyn FnOnce(&str) -> usize + Send>;
    #[cached(skip(first, second))]
    async fn measure(
        first: Box<dyn FnOnce(&str) -> usize + Send>,
        id: u8,
        second: Helper,
    ) -> usize {
        first("ab") + second("c") + usize::from(id)
    }

    let call = tokio::spawn(measure(Box::new(str::len), 1, Box::new(str::len)));
    assert_eq!(call.await.unwrap(), 4);
    assert_eq!(measure_cache().peek(&1), Some(4));
}

#[tokio::test]
async fn patterns_and_mut_do_not_change_the_key() {
    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Id(u32);
    #[cached]
    async fn sum(mut total: u32, (a, b): (u32, u32), Id(c): Id, &d: &u32, _: bool) -> u32 {
        total += a + b + c + d;
        total
    }

    assert_eq!(sum(1, (2, 3), Id(4), &5, true).await, 15);
    assert_eq!(sum_cache().peek(&(1, (2, 3), Id(4), 5, true)), Some(15));
}

#[tokio::test]
async fn question_marks_and_returns_work_and_an_error_is_not_cached() {
    #[cached]
    async fn parse(text: &str) -> Result<Arc<[u32]>, Box<dyn std::error::Error + Send + Sync>> {
        if text.is_empty() {
            return Ok(Arc::new([]));
        }
        Ok(Arc::new([text.parse()?]))
    }

    assert!(parse("").await.unwrap().is_empty());
    assert_eq!(*parse("7").await.unwrap(), [7]);
    assert!(matches!(parse("x").await, Err(Error::Load(cause)) if cause.is::<ParseIntError>()));
    assert_eq!(parse_cache().len(), 2);
}

#[tokio::test]
async fn an_alias_of_result_is_a_result() {
    type ParseResult<T = u32> = Result<T, ParseIntError>;
    #[cached]
    async fn with_anyhow(text: &str) -> anyhow::Result<u32> {
        Ok(with_own_alias(text).await?)
    }
    #[cached]
    async fn with_own_alias(text: &str) -> ParseResult {
        text.parse()
    }

    let failed: Result<u32, Error<anyhow::Error>> = with_anyhow("x").await;
    assert_eq!(failed.unwrap_err().to_string(), "invalid digit found in string");
    assert_eq!(with_anyhow("1").await.unwrap(), 1);
    assert_eq!((with_anyhow_cache().values(), with_own_alias_cache().values()), (vec![1], vec![1]));
}

#[tokio::test]
async fn an_option_and_a_struct_named_like_a_result_are_plain_values() {
    #[derive(Clone, Debug, PartialEq)]
    struct SearchResult(u32);
    #[cached]
    async fn search(n: u32) -> SearchResult {
        SearchResult(n)
    }
    #[cached]
    async fn half(n: u32) -> Option<u32> {
        n.is_multiple_of(2).then_some(n / 2)
    }

    assert_eq!(search(1).await, SearchResult(1));
    assert_eq!((half(1).await, half_cache().peek(&1)), (None, Some(None)));
}

mod library {
    /// Old.
    #[larder::cached]
    #[deprecated = "it is old"]
    #[expect(non_snake_case, unused_mut, unused_variables)]
    pub(crate) async fn Old(mut unused: u8) -> u8 {
        1
    }

    #[larder::cached]
    #[cfg(any())]
    pub(crate) async fn absent() -> DoesNotExist {}

    #[larder::cached]
    pub(super) async fn r#type(r#in: u8) -> u8 {
        r#in
    }
}

#[tokio::test]
async fn visibility_and_attributes_are_kept() {
    #[expect(deprecated)]
    let old = library::Old(0).await;
    assert_eq!((old, library::Old_cache().len()), (1, 1));
    assert_eq!((library::r#type(2).await, library::type_cache().len()), (2, 1));
}

#[no_implicit_prelude]
mod bare {
    use ::larder as pantry;

    #[pantry::cached(crate = pantry, ttl = "1s", capacity = 1 + 1, skip(skipped))]
    pub(super) async fn clash(read: u8, (key,): (u8,), argument_1: &u8, skipped: &u8) -> u8 {
        read + key + argument_1 + skipped
    }
}

#[tokio::test]
async fn the_expansion_needs_no_names_in_scope_and_takes_none() {
    assert_eq!(bare::clash(1, (2,), &3, &4).await, 10);
    assert!(bare::clash_cache().contains(&(1, (2,), 3)));
}

#[tokio::test]
async fn another_macro_can_declare_a_cached_function() {
    macro_rules! declare {
        ($name:ident($argument:ident: $ty:ty) -> $output:ty, $ttl:expr, $body:expr) => {
            #[cached(ttl = $ttl, skip(extra))]
            async fn $name($argument: $ty, extra: u8) -> $output {
                $body.map(|n: u8| n + extra)
            }
        };
    }
    declare!(parse(text: &str) -> Result<u8, ParseIntError>, "1m", text.parse());

    assert_eq!(parse("1", 2).await.unwrap(), 3);
    assert_eq!(parse_cache().peek("1"), Some(3));
}
