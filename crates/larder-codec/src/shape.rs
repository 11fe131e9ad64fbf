//! What bytes must be before the MessagePack decoder may see them.

use rmp::Marker;

use crate::codec::CodecError;

const MOST_NESTING: usize = 128;

/// Checks, without recursion, that `bytes` are exactly one value within the limit on nesting. The
/// decoder's own limit does not count enums, and it reserves memory for lengths that are not there.
pub(crate) fn check_shape(mut bytes: &[u8]) -> Result<(), CodecError> {
    let mut items_left = vec![1_u64];
    while let Some(left) = items_left.last_mut() {
        let Some(fewer) = left.checked_sub(1) else {
            items_left.pop();
            continue;
        };
        *left = fewer;
        let items = skip_header_and_data(&mut bytes).ok_or("the MessagePack value is cut short")?;
        if items > 0 {
            if items_left.len() > MOST_NESTING {
                return Err(format!("the value nests more than {MOST_NESTING} deep").into());
            }
            items_left.push(items);
        }
    }
    if bytes.is_empty() { Ok(()) } else { Err("bytes follow the MessagePack value".into()) }
}

/// Steps over one item, and returns the number of items that it contains.
fn skip_header_and_data(bytes: &mut &[u8]) -> Option<u64> {
    let marker = Marker::from_u8(*bytes.split_off_first()?);
    let mut length = |width: usize| {
        Some(bytes.split_off(..width)?.iter().fold(0, |n: u64, &byte| n << 8 | u64::from(byte)))
    };
    let data = match marker {
        Marker::FixArray(items) => return Some(items.into()),
        Marker::Array16 => return length(2),
        Marker::Array32 => return length(4),
        Marker::FixMap(pairs) => return Some(2 * u64::from(pairs)),
        Marker::Map16 => return Some(2 * length(2)?),
        Marker::Map32 => return Some(2 * length(4)?),
        Marker::FixPos(_) | Marker::FixNeg(_) | Marker::Null | Marker::True | Marker::False => 0,
        Marker::Reserved => 0,
        Marker::U8 | Marker::I8 => 1,
        Marker::U16 | Marker::I16 | Marker::FixExt1 => 2,
        Marker::FixExt2 => 3,
        Marker::U32 | Marker::I32 | Marker::F32 => 4,
        Marker::FixExt4 => 5,
        Marker::U64 | Marker::I64 | Marker::F64 => 8,
        Marker::FixExt8 => 9,
        Marker::FixExt16 => 17,
        Marker::FixStr(length) => length.into(),
        Marker::Str8 | Marker::Bin8 => length(1)?,
        Marker::Str16 | Marker::Bin16 => length(2)?,
        Marker::Str32 | Marker::Bin32 => length(4)?,
        Marker::Ext8 => length(1)? + 1,
        Marker::Ext16 => length(2)? + 1,
        Marker::Ext32 => length(4)? + 1,
    };
    bytes.split_off(..usize::try_from(data).ok()?).map(|_| 0)
}
