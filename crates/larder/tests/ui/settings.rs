use larder::cached;

#[cached(time = 30)]
async fn unknown(_id: u32) {}

#[cached(ttl = "1s", ttl = "2s")]
async fn repeated(_id: u32) {}

#[cached(ttl)]
async fn no_value(_id: u32) {}

#[cached(ttl = "30 seconds")]
async fn unknown_unit(_id: u32) {}

#[cached(stale_for = 30)]
async fn no_unit(_id: u32) {}

#[cached(capacity = 0)]
async fn zero(_id: u32) {}

#[cached(capacity = "1000")]
async fn quoted_count(_id: u32) {}

#[cached(max_concurrent_loads = -1)]
async fn negative(_id: u32) {}

#[cached(ttl_jitter = 1.5)]
async fn too_great_a_share(_id: u32) {}

#[cached(record_stats = true)]
async fn flag_with_a_value(_id: u32) {}

#[cached(skip(pool))]
async fn no_such_argument(_id: u32) {}

#[cached(skip(_id, _id))]
async fn skipped_twice(_id: u32) {}

#[cached(skip = "_id")]
async fn skip_without_a_list(_id: u32) {}

#[cached(crate = "larder")]
async fn quoted_crate(_id: u32) {}

#[cached(size = 100)]
async fn named_as_elsewhere(_id: u32) {}

#[cached(lifetime = "1s")]
async fn named_as_nowhere(_id: u32) {}

fn main() {}
