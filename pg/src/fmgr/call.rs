//! Calls from PostgreSQL, in its version-1 convention.

use std::cell::Cell;
use std::ptr::null_mut;

use allocator_api2::vec::Vec;
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, Oid};

use super::state::TaggedValue;
use super::{FromValue, ToValue, Value};
use crate::SqlState::ERRCODE_NULL_VALUE_NOT_ALLOWED;
use crate::backend::bridge::guard;
use crate::catalog::{Function, TypeKind};
use crate::{ContextOwned, MemoryContext, Result, SqlError, Type};

/// Exports functions of the form `fn(&Call) -> Result<impl ToValue>` under their own names, or as
/// `name = expression`.
#[macro_export]
macro_rules! export {
    ($($name:ident $(= $function:expr)?),* $(,)?) => {$(
        const _: () = {
            #[inline(always)]
            fn body(call: &$crate::Call) -> $crate::Result<Option<$crate::builtin::Datum>> {
                Ok(call.result(&$crate::export!(@first $($function,)? $name,)(call)?))
            }

            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static $crate::builtin::Pg_finfo_record {
                &$crate::builtin::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(
                info: $crate::builtin::FunctionCallInfo,
            ) -> $crate::builtin::Datum {
                // SAFETY: only PostgreSQL's function manager calls this.
                unsafe { $crate::Call::enter(info, body) }
            }
        };
    )*};
    (@first $first:expr, $($default:expr,)?) => { $first };
}

/// Exports a `fn()` as `_PG_init`, which PostgreSQL calls when it has loaded the library.
#[macro_export]
macro_rules! export_init {
    ($function:path) => {
        #[unsafe(no_mangle)]
        unsafe extern "C-unwind" fn _PG_init() {
            // SAFETY: only PostgreSQL calls this.
            unsafe { $crate::backend::enter(|| Ok($function())) }
        }
    };
}

/// The `FunctionCallInfo` of a call in progress. Whatever is borrowed from it lives until the call returns.
pub struct Call {
    pub(super) info: FunctionCallInfo,
    site: *const CallSite,
    memory: pg_sys::MemoryContext,
}

/// The state that is kept in `fn_extra` between calls from one call site in a query.
pub(super) struct CallSite {
    /// The argument and result types, from `pg_proc`, so that no value is read or returned as another type.
    /// Polymorphic and `record` arguments are resolved where possible.
    arguments: &'static [Type],
    result: Type,
    pub(super) result_descriptor: Cell<pg_sys::TupleDesc>,
    /// The value that [`Call::with_site`] keeps, or null until it is made.
    kept: Cell<*mut ()>,
}

impl Call {
    /// # Safety
    /// `info` must be a call in progress, `body` must return that call's [`Self::result`], and the
    /// caller's frame must have nothing to drop.
    #[doc(hidden)]
    #[inline(always)]
    pub unsafe fn enter(
        info: FunctionCallInfo,
        body: impl FnOnce(&Self) -> Result<Option<Datum>>,
    ) -> Datum {
        // SAFETY: every call through the function manager has an `FmgrInfo`, whose `fn_extra` is ours: null at
        // first, and then a `CallSite`.
        unsafe {
            let result = guard(|| {
                let site = (*(*info).flinfo).fn_extra.cast::<CallSite>();
                let site = if site.is_null() { CallSite::create(info) } else { site };
                body(&Self { info, site, memory: pg_sys::CurrentMemoryContext })
            });
            (*info).isnull = result.is_none();
            result.unwrap_or(Datum::null())
        }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn result(&self, result: &impl ToValue) -> Option<Datum> {
        result.to_datum(self.site().result)
    }

    /// Copies bytes into a value of the function's result type.
    pub fn value_of(&self, bytes: &[u8]) -> Value<'_> {
        Value::of(bytes, self.site().result, self.memory()).expect("bytes are not NULL")
    }

    #[inline(always)]
    pub(super) fn site(&self) -> &CallSite {
        // SAFETY: the `CallSite` lasts as long as the `FmgrInfo`.
        unsafe { &*self.site }
    }

    #[inline(always)]
    fn info(&self) -> &pg_sys::FunctionCallInfoBaseData {
        // SAFETY: the call is in progress.
        unsafe { &*self.info }
    }

    /// Returns the memory context in which the function was called. It is for the result, and for anything that is
    /// needed only until the result has been used.
    #[inline(always)]
    pub fn memory(&self) -> MemoryContext<'_> {
        // SAFETY: the caller's context outlasts the call.
        unsafe { MemoryContext::from_raw(self.memory) }
    }

    /// Whether this overload has an argument at `index`.
    #[inline(always)]
    pub fn has_argument(&self, index: usize) -> bool {
        index < self.site().arguments.len()
    }

    /// Returns an argument's type at this call site, or `None` if it is polymorphic and `get_fn_expr_argtype` can't
    /// resolve it. An unresolved `anyarray` is returned as it is.
    pub fn argument_type(&self, index: usize) -> Option<Type> {
        Some(self.site().arguments[index])
            .filter(|&it| !is_polymorphic(it.oid()) || it.kind() == TypeKind::Array)
    }

    /// Returns an argument, or `None` if it is NULL or this overload has no argument at `index`.
    #[inline(always)]
    pub fn nullable<'a, T: FromValue<'a>>(&'a self, index: usize) -> Option<T> {
        let of_type = *self.site().arguments.get(index)?;
        // SAFETY: the call has the arguments that its function is declared with.
        unsafe {
            let argument = *self.info().args.as_ptr().add(index);
            (!argument.isnull).then(|| Value::new(argument.value, of_type, self.memory()).get())
        }
    }

    /// Returns an argument of a strict function. Panics if it is NULL.
    pub fn get<'a, T: FromValue<'a>>(&'a self, index: usize) -> T {
        self.nullable(index).expect("a strict function has no NULL argument")
    }

    /// Returns an argument, or the error "`name` must not be null".
    pub fn required<'a, T: FromValue<'a>>(&'a self, index: usize, name: &str) -> Result<T> {
        self.nullable(index).ok_or_else(|| null_argument_error(name))
    }

    /// Consumes and returns the unread bytes of a receive function's `StringInfo`. Panics unless the function being
    /// called is the receive function of its result type.
    pub fn received_bytes(&self) -> &[u8] {
        let (mut receive, mut ioparam) = (Oid::INVALID, Oid::INVALID);
        // SAFETY: a receive function is passed a `StringInfo`, whose unread bytes are the value.
        unsafe {
            pg!(getTypeBinaryInputInfo(self.site().result.oid(), &mut receive, &mut ioparam));
            assert_eq!(receive, self.function());
            let buffer = self.get::<Value>(0).datum.cast_mut_ptr::<pg_sys::StringInfoData>();
            let len = (*buffer).len - (*buffer).cursor;
            std::slice::from_raw_parts(pg!(pq_getmsgbytes(buffer, len)).cast(), len as usize)
        }
    }

    pub fn collation(&self) -> Oid {
        self.info().fncollation
    }

    /// Returns `fcinfo->context`: an aggregate's plan state, a `TriggerData`, or null.
    pub(crate) fn caller(&self) -> *mut pg_sys::Node {
        self.info().context
    }

    pub(crate) fn function(&self) -> Oid {
        // SAFETY: every call through the function manager has an `FmgrInfo`, which outlasts the call.
        unsafe { (*self.info().flinfo).fn_oid }
    }

    pub(super) fn site_memory(&self) -> MemoryContext<'_> {
        // SAFETY: every call through the function manager has an `FmgrInfo`, which outlasts the call.
        unsafe { MemoryContext::from_raw((*self.info().flinfo).fn_mcxt) }
    }

    /// Calls `visit` with a value that is kept in `fn_extra` for as long as the call site lasts. `make` creates the
    /// value at the first call. A given SQL function must always ask for the same `T`.
    #[inline(always)]
    pub fn with_site<T: ContextOwned, R>(
        &self,
        make: impl for<'m> FnOnce(MemoryContext<'m>) -> T::In<'m>,
        visit: impl for<'m> FnOnce(&mut T::In<'m>) -> R,
    ) -> R {
        let kept = &self.site().kept;
        if kept.get().is_null() {
            kept.set(TaggedValue::<T>::create(self.site_memory(), make(self.site_memory())));
        }
        self.with_known_site::<T, R>(visit).expect("the value has been made")
    }

    /// Calls `visit` with the value that [`Self::with_site`] keeps, or returns `None` if it has yet to be made.
    #[inline(always)]
    pub fn with_known_site<T: ContextOwned, R>(
        &self,
        visit: impl for<'m> FnOnce(&mut T::In<'m>) -> R,
    ) -> Option<R> {
        let kept = self.site().kept.get();
        if kept.is_null() {
            return None;
        }
        // SAFETY: `kept` points to a `TaggedValue` in `fn_mcxt`.
        Some(unsafe { TaggedValue::<T>::at(kept) }.with(visit))
    }
}

impl CallSite {
    /// # Safety
    /// `info` must be a call in progress.
    #[cold]
    unsafe fn create(info: FunctionCallInfo) -> *mut Self {
        // SAFETY: the `CallSite` is allocated in `fn_mcxt`, and is never borrowed for longer than that context lasts.
        unsafe {
            let flinfo = (*info).flinfo;
            let memory = MemoryContext::from_raw((*flinfo).fn_mcxt);
            let function = Function::get((*flinfo).fn_oid).expect("the function is being called");
            let mut declared = function.arguments.clone();
            if function.is_variadic && declared.last() == Some(&pg_sys::ANYOID) {
                declared.resize((*info).nargs as usize, pg_sys::ANYOID);
            }
            let mut arguments = Vec::with_capacity_in(declared.len(), memory);
            for (index, declared) in (0..).zip(declared) {
                let needs_resolving = is_polymorphic(declared) || declared == pg_sys::RECORDOID;
                let actual = needs_resolving.then(|| pg!(get_fn_expr_argtype(flinfo, index)));
                arguments
                    .push(Type::of(actual.filter(|&it| it != Oid::INVALID).unwrap_or(declared)));
            }
            let site = memory.keep(Self {
                arguments: arguments.leak(),
                result: Type::of(function.result),
                result_descriptor: Cell::new(null_mut()),
                kept: Cell::new(null_mut()),
            });
            (*flinfo).fn_extra = std::ptr::from_mut(site).cast();
            site
        }
    }
}

fn is_polymorphic(type_oid: Oid) -> bool {
    use pg_sys::{ANYARRAYOID, ANYCOMPATIBLEOID, ANYELEMENTOID, ANYOID};
    [ANYOID, ANYELEMENTOID, ANYARRAYOID, ANYCOMPATIBLEOID].contains(&type_oid)
}

/// Returns the error "`name` must not be null".
#[cold]
pub fn null_argument_error(name: &str) -> SqlError {
    SqlError::new(ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} must not be null"))
}
