//! Samplers.

use std::future::ready;

use futures_util::FutureExt;
use larder::{Error, Verdict};

use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn every_nth_hit_of_the_cache_is_sampled_and_keep_does_not_renew() {
    let (origin, (sampled, log)) = (Origin::default(), Log::new());
    let sampler = move |key, _| ready(Ok((log(key), Verdict::Keep).1));
    let cache = origin.behind(Cache::pull_through().ttl(ms(100)).sample_every(3, sampler));
    for key in [1, 2, 1, 1, 2, 2, 2, 1] {
        get(&cache, key).await;
        pass(10).await;
    }
    pass(20).await;
    assert_eq!((sampled.take(), origin.loads(), cache.contains(&1)), (vec![2, 1], 2, false));
}

#[tokio::test(start_paused = true)]
async fn random_sampling_follows_its_probability() {
    for (probability, expected) in [(0.0, 0..=0), (0.25, 750..=1_250), (1.0, 4_000..=4_000)] {
        let origin = Origin::default();
        let expire = |_, _| ready(Ok(Verdict::Expire));
        let cache = origin.behind(Cache::pull_through().sample_randomly(probability, expire));
        cache.insert_local(1, 0);
        for _ in 0..4_000 {
            get(&cache, 1).await;
        }
        assert!(expected.contains(&origin.loads()), "{probability}: {}", origin.loads());
    }
}

fn slowly_saying(verdict: Verdict, origin: &Origin) -> Cache {
    let sampler = move |_, _| pass(50).map(move |()| Ok(verdict));
    let cache = origin.behind(Cache::pull_through().ttl(ms(100)).sample_every(1, sampler));
    cache.insert_local(1, 7);
    cache
}

#[tokio::test(start_paused = true)]
async fn a_slow_expire_leaves_a_newer_value_even_of_the_same_instant() {
    let origin = Origin::default();
    let cache = slowly_saying(Verdict::Expire, &origin);
    let sampled = tokio::join!(biased; get(&cache, 1), async { cache.insert_local(1, 8) }).0;
    assert_eq!((sampled, cache.peek(&1), origin.loads()), (8, Some(8), 0));
}

#[tokio::test(start_paused = true)]
async fn a_slow_keep_does_not_serve_a_value_that_expired_meanwhile() {
    let cache = slowly_saying(Verdict::Keep, &Origin::default());
    assert_eq!([get(&cache, 1).await, get(&cache, 1).await], [7, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_samplers_error_or_panic_is_its_callers_and_the_value_stays() {
    let sampler =
        |key, _| async move { if key == 1 { Err("no".to_owned()) } else { panic!("no") } };
    let cache = Origin::default().behind(Cache::pull_through().sample_every(1, sampler));
    cache.insert_many([(1, 7), (2, 7)]).await.unwrap();
    assert!(matches!(cache.get(&1).await, Err(Error::Load(_))));
    assert!(matches!(cache.get(&2).await, Err(Error::Panicked { .. })));
    assert_eq!(cache.values(), [7, 7]);
}

#[tokio::test(start_paused = true)]
async fn a_hung_sampler_times_out() {
    let cache = Origin::default()
        .behind(Cache::pull_through().sample_every(1, |_, _| std::future::pending()));
    cache.insert_local(1, 7);
    assert!(matches!(cache.get(&1).await, Err(Error::Timeout { .. })));
}
