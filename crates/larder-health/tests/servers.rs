//! What each outcome of a request says of its server, and of the store.

use std::sync::Arc;
use std::time::Duration;

use larder_health::{Access, Health, Hearing, Outage, Servers, StoreState};
use larder_store::{Refusal, StoreError, StoreErrorKind};
use tokio::time::{Instant, advance};

const SECOND: Duration = Duration::from_secs(1);

fn fail_together(health: &Arc<Health>, calls: usize, kind: StoreErrorKind) {
    let caller = health.caller();
    let requests: Vec<_> = (0..calls).map(|_| caller.request(1).unwrap()).collect();
    for request in requests {
        request.failed(&StoreError::new(kind, "the cause"), Access::Read);
    }
}

#[test]
fn one_broken_connection_is_one_failure_however_many_calls_it_carried() {
    let health = Health::new(SECOND);
    for is_well in [true, true, false] {
        fail_together(&health, 10, StoreErrorKind::Unavailable);
        assert_eq!(health.is_well(), is_well);
    }
}

#[test]
fn a_silent_server_is_down_alone_until_it_answers_a_probe() {
    let health = Health::new(SECOND);
    fail_together(&health, 10, StoreErrorKind::Timeout);
    assert!(health.is_well() && health.is_in_doubt(1), "it may have stalled only for a moment");
    fail_together(&health, 1, StoreErrorKind::Timeout);
    assert!(health.down(1).unwrap().to_string().contains("the cause"));
    assert!(health.caller().request(1).is_err() && health.caller().request(2).is_ok());

    let outage = health.status(2, false).outage;
    assert!(
        outage.of_reads.overlaps(health.set_of(1)) && !outage.of_reads.overlaps(health.set_of(2))
    );
    assert_eq!(health.status(1, false).outage.of_reads, Servers::ALL);

    health.prober().request(1).unwrap().answered();
    assert!(health.is_well() && health.caller().request(1).is_ok());
}

#[test]
fn a_server_that_refuses_writes_vouches_for_what_it_has_until_a_probe_writes() {
    for refusal in [Refusal::NoRoom, Refusal::NoWrites, Refusal::NotPermitted] {
        let (health, error) = (Health::new(SECOND), StoreError::refused(refusal, "no"));
        for _ in 0..9 {
            health.caller().request(1).unwrap().failed(&error, Access::Write);
        }
        health.caller().request(1).unwrap().answered();
        let (status, of_writes) = (health.status(1, false), health.set_of(1));
        assert_eq!(status.state, StoreState::RefusingWrites);
        assert_eq!(status.outage, Outage { of_reads: Servers::NONE, of_writes });
        health.takes_writes(1);
        assert_eq!(health.status(1, false).state, StoreState::InUse);
    }
}

#[test]
fn refused_reads_are_an_outage_only_if_they_are_probes() {
    let health = Health::new(SECOND);
    let error = StoreError::refused(Refusal::NotPermitted, "no");
    for (caller, state) in
        [(health.caller(), StoreState::InUse), (health.prober(), StoreState::Down)]
    {
        for _ in 0..3 {
            caller.request(1).unwrap().failed(&error, Access::Read);
        }
        assert_eq!(health.status(1, false).state, state);
    }
    health.forget(1);
    assert!(health.is_well());
}

#[tokio::test(start_paused = true)]
async fn a_subscription_with_no_news_is_unheard() {
    let health = Health::new(SECOND);
    health.set_hearing(Hearing::Until(Some(Instant::now() + SECOND)));
    assert_eq!(health.status(0, false).state, StoreState::InUse);
    advance(SECOND).await;
    assert_eq!(health.status(0, false).state, StoreState::Unheard);
}
