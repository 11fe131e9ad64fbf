use larder::cached;

const NONE: usize = 0;
type Fallible = Result<u32, String>;

#[cached(capacity = NONE)]
async fn zero(_id: u32) {}

#[cached(refresh_ahead = f64::NAN)]
async fn not_a_number(_id: u32) {}

#[cached]
async fn hidden_result() -> Fallible {
    Ok(1)
}

fn main() {}
