//! Keeping rows for later, within `work_mem`, with `tuplestore.c`.

use std::ptr::null;

use pgrx::pg_sys::{self, TupleTableSlot, Tuplestorestate};

use super::select::slot_values;
use crate::backend::check_for_interrupts;
use crate::fmgr::{ToValue, TupleDescriptor};
use crate::{MemoryContext, Type, Value};

/// Rows that are first all added, and then read once. Its temporary file belongs to the resource owner under which it
/// was made, as a plan node's does.
pub struct RowStore<'m> {
    state: *mut Tuplestorestate,
    slot: *mut TupleTableSlot,
    descriptor: TupleDescriptor<'m>,
    memory: MemoryContext<'m>,
}

/// Makes a descriptor for columns of some types, in the current memory context.
pub(super) fn descriptor_of(types: &[Type]) -> pg_sys::TupleDesc {
    // SAFETY: every attribute of the descriptor is filled in.
    unsafe {
        let descriptor = pg!(CreateTemplateTupleDesc(types.len() as i32));
        for (attnum, of_type) in (1..).zip(types) {
            pg!(TupleDescInitEntry(descriptor, attnum, null(), of_type.oid(), -1, 0));
        }
        descriptor
    }
}

impl<'m> RowStore<'m> {
    pub fn new(types: &[Type], parent: MemoryContext<'m>) -> Self {
        let memory = parent.child(c"hyperbit stored rows", 8 << 10, 8 << 20);
        // SAFETY: all three are allocated in `memory`.
        memory.run(|| unsafe {
            let descriptor = descriptor_of(types);
            let slot = pg!(MakeSingleTupleTableSlot(descriptor, &pg_sys::TTSOpsMinimalTuple));
            let state = pg!(tuplestore_begin_heap(false, false, pg_sys::work_mem));
            Self { state, slot, descriptor: TupleDescriptor::new(descriptor), memory }
        })
    }

    pub fn push(&mut self, values: &[Option<Value<'_>>]) {
        let values: Vec<_> = values.iter().map(|it| it as &dyn ToValue).collect();
        let (mut datums, mut nulls) = self.descriptor.datums_of(&values);
        // SAFETY: each datum is of its column's type, and the store copies them.
        unsafe {
            pg!(tuplestore_putvalues(
                self.state,
                self.descriptor.raw(),
                datums.as_mut_ptr(),
                nulls.as_mut_ptr()
            ))
        }
    }

    /// Returns the values of the next row, or `None` after the last.
    pub fn next_row(&mut self) -> Option<impl Iterator<Item = Option<Value<'_>>>> {
        check_for_interrupts();
        // SAFETY: the slot has the store's descriptor, and its row stays until this is called again.
        self.memory.run(|| unsafe {
            pg!(tuplestore_gettupleslot(self.state, true, false, self.slot)).then(|| {
                pg!(slot_getsomeattrs_int(self.slot, self.descriptor.attributes().len() as i32));
                slot_values(self.slot, self.memory)
            })
        })
    }

    /// Frees the store's memory and file.
    pub fn end(self) {
        // SAFETY: nothing in the context is used again.
        unsafe {
            pg!(tuplestore_end(self.state));
            pg!(MemoryContextDelete(self.memory.raw()));
        }
    }
}
