//! An aggregate's state of type `internal`.

use std::any::TypeId;
use std::cell::RefCell;

use pgrx::pg_sys::{self, Datum};

use super::{Call, FromValue, ToDatum, Value};
use crate::SqlState::ERRCODE_FEATURE_NOT_SUPPORTED;
use crate::{ContextOwned, MemoryContext, Result, SqlError, Type};

/// A Rust value that PostgreSQL holds for us as a bare pointer, tagged so that its type can be checked later.
#[repr(C)]
pub(super) struct TaggedValue<'m, T: ContextOwned> {
    tag: TypeId,
    value: RefCell<T::In<'m>>,
}

impl<'m, T: ContextOwned> TaggedValue<'m, T> {
    pub(super) fn create(memory: MemoryContext<'m>, value: T::In<'m>) -> *mut () {
        std::ptr::from_mut(memory.keep(Self { tag: TypeId::of::<T>(), value: value.into() })).cast()
    }

    /// Returns the value at `pointer`. Panics if the pointer is null or the tag is not `T`'s.
    ///
    /// # Safety
    /// `pointer` must be null, or point to memory that is at least as large as a tag and lasts for `'m`.
    #[inline(always)]
    pub(super) unsafe fn at(pointer: *mut ()) -> &'m Self {
        // SAFETY: only `create` writes this tag, and the tag is the struct's first field.
        unsafe {
            assert!(pointer.cast::<TypeId>().as_ref() == Some(&TypeId::of::<T>()));
            &*pointer.cast()
        }
    }

    #[inline(always)]
    pub(super) fn with<R>(&self, visit: impl for<'a> FnOnce(&mut T::In<'a>) -> R) -> R {
        visit(&mut self.value.borrow_mut())
    }
}

/// A transition state of SQL type `internal`, which holds a `T`.
pub struct InternalState<'a, T: ContextOwned>(&'a TaggedValue<'a, T>);

impl<T: ContextOwned> InternalState<'_, T> {
    /// The bytes that a state takes in its memory context, not counting what it owns.
    pub const SIZE: usize = size_of::<TaggedValue<T>>();

    #[inline(always)]
    pub fn with<R>(&self, visit: impl for<'m> FnOnce(&mut T::In<'m>) -> R) -> R {
        self.0.with(visit)
    }
}

impl<'a, T: ContextOwned> FromValue<'a> for InternalState<'a, T> {
    #[inline(always)]
    fn from_value(value: Value<'a>) -> Self {
        assert!(value.of_type().oid() == pg_sys::INTERNALOID);
        // SAFETY: SQL can't make an `internal`, so the datum is null or points to some C or Rust struct.
        Self(unsafe { TaggedValue::at(value.datum.cast_mut_ptr()) })
    }
}

impl<T: ContextOwned> ToDatum for InternalState<'_, T> {
    #[inline(always)]
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        assert!(wanted.oid() == pg_sys::INTERNALOID);
        Some(Datum::from(std::ptr::from_ref(self.0)))
    }
}

impl Call {
    /// Returns the state in a transition or combine function's first argument. If that is NULL, makes a new state
    /// in the aggregate's memory context.
    #[inline(always)]
    pub fn state_or<T: ContextOwned>(
        &self,
        make: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<T::In<'m>>,
    ) -> Result<InternalState<'_, T>> {
        match self.nullable(0) {
            Some(state) => Ok(state),
            None => new_state(self.aggregate_memory()?, make),
        }
    }

    /// Makes a deserialisation function's result in the call's memory context, since it is needed only until it has
    /// been combined.
    pub fn deserialized_state<T: ContextOwned>(
        &self,
        make: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<T::In<'m>>,
    ) -> Result<InternalState<'_, T>> {
        self.aggregate_memory()?;
        new_state(self.memory(), make)
    }

    /// Returns the memory context that `AggCheckCallContext` finds, or an error outside an aggregate.
    fn aggregate_memory(&self) -> Result<MemoryContext<'_>> {
        let mut context = std::ptr::null_mut();
        // SAFETY: `AggCheckCallContext` checks the calling node's tag before it reads anything else, and the
        // executor keeps the context for as long as it keeps the state.
        unsafe {
            if pg!(AggCheckCallContext(self.info, &mut context)) == 0 {
                let message = "aggregate support function called outside an aggregate";
                return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message));
            }
            Ok(MemoryContext::from_raw(context))
        }
    }
}

#[cold]
#[inline(never)]
fn new_state<'a, T: ContextOwned>(
    memory: MemoryContext<'a>,
    make: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<T::In<'m>>,
) -> Result<InternalState<'a, T>> {
    // SAFETY: the value has just been made in `memory`, which lasts for `'a`.
    Ok(InternalState(unsafe { TaggedValue::at(TaggedValue::<T>::create(memory, make(memory)?)) }))
}
