//! An aggregate's state of type `internal`.

use std::any::TypeId;
use std::cell::RefCell;

use pgrx::pg_sys::{self, Datum};

use super::{Call, FromValue, ToDatum, Value};
use crate::SqlState::ERRCODE_FEATURE_NOT_SUPPORTED;
use crate::{ContextOwned, MemoryContext, Result, SqlError, Type};

/// A value that PostgreSQL holds for us as a bare pointer, with what is needed to know it again.
#[repr(C)]
pub(super) struct TaggedValue<'m, T: ContextOwned> {
    tag: TypeId,
    value: RefCell<T::In<'m>>,
}

impl<'m, T: ContextOwned> TaggedValue<'m, T> {
    pub(super) fn create(memory: MemoryContext<'m>, value: T::In<'m>) -> *mut () {
        std::ptr::from_mut(memory.keep(Self { tag: TypeId::of::<T>(), value: value.into() })).cast()
    }

    /// # Safety
    /// `pointer` must be null, or point to something at least as large as a tag that lasts for `'m`.
    #[inline(always)]
    pub(super) unsafe fn at(pointer: *mut ()) -> &'m Self {
        // SAFETY: only `create` writes this tag, and it comes first.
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

pub struct InternalState<'a, T: ContextOwned>(&'a TaggedValue<'a, T>);

impl<T: ContextOwned> InternalState<'_, T> {
    /// The bytes that one takes in its memory context, apart from what it owns.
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
        // SAFETY: SQL can't make an `internal`, so it is null or points to some C or Rust struct.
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
    /// A transition or combine function's first argument, or a new state in the aggregate's memory.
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

    /// A deserialisation function's result, which lasts only until it has been combined.
    pub fn passing_state<T: ContextOwned>(
        &self,
        make: impl for<'m> FnOnce(MemoryContext<'m>) -> Result<T::In<'m>>,
    ) -> Result<InternalState<'_, T>> {
        self.aggregate_memory()?;
        new_state(self.memory(), make)
    }

    fn aggregate_memory(&self) -> Result<MemoryContext<'_>> {
        let mut context = std::ptr::null_mut();
        // SAFETY: the function looks at the caller's node tag before anything else, and the executor
        // keeps the context for as long as it keeps the state.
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
    // SAFETY: it has just been made in that memory.
    Ok(InternalState(unsafe { TaggedValue::at(TaggedValue::<T>::create(memory, make(memory)?)) }))
}
