// lifetime may not live long enough
//! A value can't leave the memory context that holds it.

use pg::Value;
use pg::backend::memory::scratch;

pub fn size(value: Value<'_>) -> usize {
    #[cfg(misuse)]
    let value = scratch(|memory| value.copy(memory));
    scratch(|memory| value.copy(memory).size())
}
