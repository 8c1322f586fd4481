//! Sorting rows within a limit on memory, with `tuplesort.c`.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, Oid, TupleTableSlot, Tuplesortstate};

use super::row_store::descriptor_of;
use super::select::slot_values;
use crate::backend::check_for_interrupts;
use crate::fmgr::{ToValue, TupleDescriptor};
use crate::{MemoryContext, Type, Value};

/// Rows that are being collected for a sort. It must be used only by the subtransaction that created it, which
/// owns its temporary files. If it is dropped, its memory lasts as long as `'m`.
pub struct Sorter<'m> {
    state: *mut Tuplesortstate,
    /// A slot for minimal tuples, through which rows go in and come out.
    slot: *mut TupleTableSlot,
    descriptor: TupleDescriptor<'m>,
    owner: pg_sys::ResourceOwner,
    memory: MemoryContext<'m>,
}

/// The rows of a [`Sorter`], which are read in order.
pub struct Sorted<'a> {
    sorter: &'a Sorter<'a>,
    has_row: bool,
}

impl<'m> Sorter<'m> {
    /// Begins a sort with `tuplesort_begin_heap`, which may use `bytes` of memory. Each of the `keys` is the index
    /// of a column and its collation. There must be a key, and the type of each must have a default order.
    pub fn new(
        types: &[Type],
        keys: &[(usize, Oid)],
        bytes: usize,
        parent: MemoryContext<'m>,
    ) -> Self {
        assert!(!keys.is_empty());
        let memory = parent.child(c"hyperbit sort", 8 << 10, 8 << 20);
        let less_than =
            |&(index, _): &(usize, Oid)| types[index].less_than().expect("a key has an order");
        let mut operators: Vec<_> = keys.iter().map(less_than).collect();
        let (mut attnums, mut collations): (Vec<_>, Vec<_>) =
            keys.iter().map(|&(index, collation)| (index as i16 + 1, collation)).unzip();
        let kilobytes = (bytes / 1024).clamp(64, i32::MAX as usize) as i32;
        // SAFETY: each array has an element for each key.
        memory.run(|| unsafe {
            let descriptor = descriptor_of(types);
            let state = pg!(tuplesort_begin_heap(
                descriptor,
                keys.len() as i32,
                attnums.as_mut_ptr(),
                operators.as_mut_ptr(),
                collations.as_mut_ptr(),
                vec![false; keys.len()].as_mut_ptr(),
                kilobytes,
                null_mut(),
                0
            ));
            let slot = pg!(MakeSingleTupleTableSlot(descriptor, &pg_sys::TTSOpsMinimalTuple));
            let (descriptor, owner) =
                (TupleDescriptor::new(descriptor), pg_sys::CurTransactionResourceOwner);
            Self { state, slot, descriptor, owner, memory }
        })
    }

    /// Runs `work` under the resource owner of the sort's subtransaction, since a portal's may be released first.
    fn as_owner<R>(&self, work: impl FnOnce() -> R) -> R {
        // SAFETY: the subtransaction is in progress. After an error, its abort sets the current owner again.
        unsafe {
            let outer = std::ptr::replace(&raw mut pg_sys::CurrentResourceOwner, self.owner);
            let result = work();
            pg_sys::CurrentResourceOwner = outer;
            result
        }
    }

    /// Adds a row, with `tuplesort_puttupleslot`. Its tuple is first formed in the current memory context.
    pub fn push(&mut self, values: &[&dyn ToValue]) {
        let (mut datums, mut nulls) = self.descriptor.datums_of(values);
        // SAFETY: each datum is of its column's type, and the sort copies the tuple.
        self.as_owner(|| unsafe {
            let (descriptor, datums, nulls) =
                (self.descriptor.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr());
            #[cfg(not(feature = "pg18"))]
            let tuple = pg!(heap_form_minimal_tuple(descriptor, datums, nulls));
            #[cfg(feature = "pg18")]
            let tuple = pg!(heap_form_minimal_tuple(descriptor, datums, nulls, 0));
            pg!(tuplesort_puttupleslot(
                self.state,
                pg!(ExecStoreMinimalTuple(tuple, self.slot, false))
            ));
        });
    }

    /// Sorts the rows and lends them to `read`, and then frees the sort's memory and files.
    pub fn finish<R>(self, read: impl FnOnce(&mut Sorted<'_>) -> R) -> R {
        // SAFETY: the sort is live until `tuplesort_end`, and nothing in its context is used after that.
        unsafe {
            self.as_owner(|| pg!(tuplesort_performsort(self.state)));
            let mut sorted = Sorted { sorter: &self, has_row: false };
            sorted.advance();
            let result = read(&mut sorted);
            self.as_owner(|| pg!(tuplesort_end(self.state)));
            pg!(MemoryContextDelete(self.memory.raw()));
            result
        }
    }
}

impl Sorted<'_> {
    /// Moves to the next row, with `tuplesort_gettupleslot`.
    pub fn advance(&mut self) {
        check_for_interrupts();
        let Sorter { state, slot, descriptor, .. } = *self.sorter;
        // SAFETY: the slot has the sort's descriptor, and nothing borrows its last row.
        unsafe {
            self.has_row = pg!(tuplesort_gettupleslot(state, true, false, slot, null_mut()));
            if self.has_row {
                pg!(slot_getsomeattrs_int(slot, descriptor.attributes().len() as i32));
            }
        }
    }

    /// Returns the values of the current row, or `None` after the last. Any that are detoasted go into `memory`.
    pub fn row<'a>(&'a self, memory: MemoryContext<'a>) -> Option<Vec<Option<Value<'a>>>> {
        // SAFETY: every attribute of the row has been deformed, and the row stays until `advance` is called.
        self.has_row.then(|| unsafe { slot_values(self.sorter.slot, memory).collect() })
    }
}
