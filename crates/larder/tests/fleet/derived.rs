//! Values that loaders make from other entries.

use larder::Shared;
use larder::store::MemoryStore;
use serde::ser::Error as _;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::faulty::*;
use crate::origin::*;

#[tokio::test(start_paused = true)]
async fn a_value_for_the_fleet_is_not_made_from_an_outdated_copy() {
    // The user is another key of the pages' own cache, or of another.
    for (broadcasts, is_own) in [(false, true), (false, false), (true, true), (true, false)] {
        let (store, origin) = (MemoryStore::new(), Origin::default());
        let member = || {
            let faulty = Faulty::new(&store);
            *faulty.faults() = Faults {
                has_no_broadcasts: !broadcasts,
                loses_broadcasts: true,
                ..Faults::default()
            };
            let cache = |name| Cache::pull_through().shared(Shared::new(name, faulty.clone()));
            let (users, origin) =
                (origin.behind_then(cache("users"), |_, _, it| it.tag("t")), origin.clone());
            let others = users.clone();
            let loader = move |key: u32, load: Load| {
                load.tag("t");
                let (users, origin) =
                    (if is_own { load.cache().clone() } else { others.clone() }, origin.clone());
                async move {
                    if key == 1 {
                        origin.load(1).await
                    } else {
                        Ok(get(&users, 1).await.max(get(&users, 1).await))
                    }
                }
            };
            (cache("pages").build_with_context(loader).unwrap(), users, faulty)
        };
        let ((a, users, _), (b, _, to_b)) = (member(), member());
        get(&b, 2).await;
        pass(1).await;
        to_b.take_calls();
        get(&b, 3).await;
        assert_eq!(to_b.take_calls(), ["get", "get", "put"], "it costs one read, for two uses");

        origin.set(1, 1);
        users.invalidate_tag("t").await.unwrap();
        a.invalidate_tag("t").await.unwrap();
        pass(100).await;
        assert_eq!([get(&b, 4).await, get(&a, 4).await], [1, 1], "{broadcasts} {is_own}");
    }
}

#[derive(Clone, Debug)]
struct Page {
    user: u32,
    /// If not, the store gets a marker.
    is_shareable: bool,
}

impl Serialize for Page {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        if self.is_shareable { self.user.serialize(to) } else { Err(S::Error::custom("too large")) }
    }
}

impl<'de> Deserialize<'de> for Page {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        u32::deserialize(from).map(|user| Self { user, is_shareable: true })
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fragment {
    Stored,
    Unshareable,
    NotToBeStored,
}

const FRAGMENT: u32 = 1;
const PAGE: u32 = 2;

/// The page is made from the fragment, and that from the user, in 100 ms. No write is heard.
struct Process {
    users: Cache,
    pages: larder::Cache<u32, Page, String>,
}

impl Process {
    fn new(store: &MemoryStore, origin: &Origin, kind: Fragment) -> Self {
        let faulty = Faulty::new(store);
        *faulty.faults() = Faults { has_no_broadcasts: true, delay: (1, 1), ..Faults::default() };
        let users = Cache::pull_through().shared(Shared::new("users", faulty.clone()));
        let users = origin.behind_then(users, |_, _, load| load.tag("t"));
        let source = users.clone();
        let loader = move |key, load: larder::Load<u32, Page, String>| {
            let users = source.clone();
            async move {
                load.tag("t");
                if key == PAGE {
                    let user = load.cache().get(&FRAGMENT).await.unwrap().user;
                    return Ok(Page { user, is_shareable: true });
                } else if kind == Fragment::NotToBeStored {
                    load.do_not_store();
                }
                let user = get(&users, 1).await;
                pass(100).await;
                Ok(Page { user, is_shareable: kind != Fragment::Unshareable })
            }
        };
        let pages = larder::Cache::pull_through().ttl(ms(600_000));
        let pages = pages.shared(Shared::new("pages", faulty)).build_with_context(loader).unwrap();
        Self { users, pages }
    }

    async fn user_in(&self, key: u32) -> u32 {
        self.pages.get(&key).await.unwrap().user
    }

    async fn change_the_user(&self, origin: &Origin) {
        origin.set(1, 1);
        self.users.invalidate_tag("t").await.unwrap();
        self.pages.invalidate_tag("t").await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn nor_is_one_that_a_process_loads_for_itself_under_a_marker() {
    let (store, origin) = (MemoryStore::new(), Origin::default());
    let [a, b, c] = [(); 3].map(|()| Process::new(&store, &origin, Fragment::Unshareable));
    get(&b.users, 1).await;
    a.change_the_user(&origin).await;
    a.user_in(FRAGMENT).await;
    b.user_in(PAGE).await;
    pass(300_000).await;
    assert_eq!([b.user_in(FRAGMENT).await, c.user_in(PAGE).await], [1, 1]);
}

#[tokio::test(start_paused = true)]
async fn nor_is_one_that_it_loads_beside_the_holder_of_a_hot_key() {
    for offset in 0..20 {
        let (store, origin) = (MemoryStore::new(), Origin::default());
        let [a, b, c, busy] =
            [(); 4].map(|()| Process::new(&store, &origin, Fragment::NotToBeStored));
        let busy = tokio::spawn(async move {
            loop {
                busy.user_in(FRAGMENT).await;
            }
        });
        pass(500 + offset * 7).await;
        get(&b.users, 1).await;
        a.change_the_user(&origin).await;
        b.user_in(PAGE).await;
        busy.abort();
        pass(300_000).await;
        assert_eq!(c.user_in(PAGE).await, 1, "{offset}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_loader_does_not_take_the_value_of_a_load_from_before_its_lease() {
    for kind in [Fragment::Stored, Fragment::Unshareable, Fragment::NotToBeStored] {
        let (store, origin) = (MemoryStore::new(), Origin::default());
        let [a, b, c] = [(); 3].map(|()| Process::new(&store, &origin, kind));
        if kind == Fragment::Unshareable {
            a.user_in(FRAGMENT).await;
        }
        tokio::join!(b.user_in(FRAGMENT), async {
            pass(30).await;
            a.change_the_user(&origin).await;
            b.user_in(PAGE).await
        });
        pass(300_000).await;
        assert_eq!(c.user_in(PAGE).await, 1, "{kind:?}");
    }
}
