//! A service's workloads, in wall time for each call. Then the cost of a hit, a miss with a loader
//! that is ready at once, and a keyed lock, for each call and thread.

use std::time::Duration;

use criterion::{Criterion, criterion_group, criterion_main};
use larder_benches::contender::Contender;
use larder_benches::keyed_lock::Lock;
use larder_benches::origin::Numbers;
use larder_benches::service::{Entrant, Traffic};
use larder_benches::shop;
use larder_benches::workload::{Hits, Misses, Popularity, Workload};

/// Sets the workload up only if criterion's filter picks it, and then only once.
fn bench(criterion: &mut Criterion, name: &str, set_up: impl Fn() -> Box<dyn Workload>) {
    let mut workload = None;
    criterion.bench_function(name, |bencher| {
        let workload = workload.get_or_insert_with(&set_up);
        bencher.iter_custom(|calls| workload.time(calls));
    });
}

fn service(criterion: &mut Criterion) {
    for traffic in Traffic::all(shop::orm_busy_if_given(None).expect("the trace can be read")) {
        for entrant in Entrant::ALL {
            let name = format!("service/{}/{}", traffic.name(), entrant.name());
            bench(criterion, &name, || traffic.on(entrant));
        }
    }
}

fn hit(criterion: &mut Criterion) {
    let variants = [Contender::AmalgamUnbounded, Contender::LarderWithStats];
    for threads in [1, 2] {
        for contender in Contender::FIELD.into_iter().chain(variants).chain(Contender::SYNCHRONOUS)
        {
            bench(criterion, &format!("hit/threads={threads}/{}", contender.name()), || {
                Box::new(Hits::new::<Numbers>(contender, Popularity::Zipf, threads))
            });
        }
    }
}

fn miss(criterion: &mut Criterion) {
    for contender in Contender::FIELD {
        bench(criterion, &format!("miss/{}", contender.name()), || {
            Box::new(Misses::new::<Numbers>(contender, 1))
        });
    }
}

fn lock(criterion: &mut Criterion) {
    for threads in [1, 2] {
        for lock in Lock::ALL {
            let name = format!("lock/threads={threads}/{}", lock.name());
            bench(criterion, &name, || lock.distinct_keys(threads));
        }
    }
}

criterion_group! {
    name = calls;
    config = Criterion::default()
        .sample_size(20)
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2));
    targets = service, hit, miss, lock
}
criterion_main!(calls);
