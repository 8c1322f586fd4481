//! The functions that a roll-up's view calls as it is read.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::{Sketch, Stored};
use pg::fmgr::InternalState;
use pg::heap::Snapshot;
use pg::{Call, ContextOwned, MemoryContext, Oid, export};

use super::record::Rollup;
use crate::error::{CoreResult, ERRCODE_T_R_SERIALIZATION_FAILURE, Result, SqlError};

export!(hyperbit_is_rollup, hyperbit_unite_trans, hyperbit_unite_final);

/// Is called once for each reading of a view, with the roll-up's source. As with any view, nobody can read one
/// whose owner has lost the table. Nor can a snapshot that is older than the parts, and so would see none of them.
fn hyperbit_is_rollup(call: &Call) -> Result<bool> {
    let source: Option<Oid> = call.nullable(0);
    for rollup in Rollup::recorded().iter().filter(|it| Some(it.source) == source) {
        rollup.check_entitled()?;
        let parts = rollup.parts()?;
        if rollup.keeps_history && !Snapshot::active(|snapshot| parts.is_seen_by(snapshot)) {
            let message = format!(
                "could not read {rollup}, which was created or altered after the snapshot was taken"
            );
            return Err(SqlError::new(ERRCODE_T_R_SERIALIZATION_FAILURE, message)
                .hint("Retry the transaction."));
        }
    }
    Ok(true)
}

/// The state of the aggregate `unite`. Most groups have one part, and decoding and encoding its sketch would take
/// most of a query's time.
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
