//! The aggregate with which a roll-up's view unites the sketches in a group's parts.
//!
//! Most groups have one part, and decoding and encoding its sketch would take most of a query's time.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::{Sketch, Stored};
use pg::fmgr::InternalState;
use pg::{Call, ContextOwned, MemoryContext, export};

use crate::error::{CoreResult, Result};

export!(hyperbit_unite_trans, hyperbit_unite_final);

enum Union<'m> {
    /// The only sketch so far, as it is stored.
    One(VecIn<u8, MemoryContext<'m>>),
    Many(Sketch<MemoryContext<'m>>),
}

impl ContextOwned for Union<'static> {
    type In<'m> = Union<'m>;
}

type UnionState<'a> = InternalState<'a, Union<'static>>;

fn hyperbit_unite_trans(call: &Call) -> Result<Option<UnionState<'_>>> {
    let Some(bytes) = call.nullable::<&[u8]>(1) else { return Ok(call.nullable(0)) };
    let Some(state) = call.nullable::<UnionState>(0) else {
        let first = call.state_or::<Union>(|memory| {
            let mut copy = VecIn::new_in(memory);
            copy.extend_from_slice(bytes);
            Ok(Union::One(copy))
        });
        return first.map(Some);
    };
    state.with(|union| union.add(bytes)).sql()?;
    Ok(Some(state))
}

impl Union<'_> {
    fn add(&mut self, bytes: &[u8]) -> Result<(), hyperbit_core::Error> {
        match self {
            Self::One(first) => {
                *self = Self::Many(Stored::new(first)?.decode_in(*first.allocator())?);
                self.add(bytes)
            }
            Self::Many(sketch) => sketch.union_stored(&Stored::new(bytes)?),
        }
    }
}

fn hyperbit_unite_final(call: &Call) -> Result<Vec<u8>> {
    Ok(call.get::<UnionState>(0).with(|union| match union {
        Union::One(bytes) => bytes.to_vec(),
        Union::Many(sketch) => sketch.to_bytes(),
    }))
}
