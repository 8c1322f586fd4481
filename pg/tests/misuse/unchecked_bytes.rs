// error[E0624]
//! Bytes become a value only if they have been checked.

use pg::Type;
use pg::heap::Dictionary;

pub fn jsonb(bytes: &[u8]) -> Option<Dictionary> {
    let (of_type, cells) = (Type::of(pg::builtin::JSONBOID), [Some(bytes)].into_iter());
    #[cfg(misuse)]
    Dictionary::unchecked(of_type, cells.clone());
    Dictionary::of(of_type, cells)
}
