//! Calls from PostgreSQL, in its version-1 convention.

use pgrx::PgSqlErrorCode::{ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_NULL_VALUE_NOT_ALLOWED};
use pgrx::pg_sys::{self, Datum, FunctionCallInfo, NullableDatum, Oid};

use super::bridge::guard;
use super::error::{Result, SqlError};
use super::{Context, FromDatum, IntoDatum};

/// Exports functions of the form `fn(&Call) -> Result<impl IntoDatum>` under their own names, or
/// as `name = expression`.
///
/// After that may come `=> shortcut`, a function that can give the result without the cost of
/// pgrx's guard. It must not panic, and must call nothing of PostgreSQL's.
macro_rules! export {
    ($($name:ident $(= $function:expr $(=> $shortcut:path)?)?),* $(,)?) => {$(
        const _: () = {
            #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
            extern "C" fn info() -> &'static pgrx::pg_sys::Pg_finfo_record {
                &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
            }

            #[unsafe(export_name = stringify!($name))]
            unsafe extern "C-unwind" fn entry(
                fcinfo: pgrx::pg_sys::FunctionCallInfo,
            ) -> pgrx::pg_sys::Datum {
                // SAFETY: only PostgreSQL calls this, as sql/hyperbit.sql declares it.
                let call = unsafe { $crate::pg::Call::new(fcinfo) };
                $($(if let Some(result) = $shortcut(&call) {
                    return result;
                })?)?
                call.run(|call| {
                    export!(@first $($function,)? $name,)(call).map($crate::pg::IntoDatum::into_datum)
                })
            }
        };
    )*};
    (@first $first:expr, $($default:expr,)?) => { $first };
}

/// A call in progress. What is borrowed from it lives until it returns.
pub struct Call(FunctionCallInfo);

impl Call {
    /// # Safety
    /// `fcinfo` must be a call in progress, whose SQL declaration has the types that are read from
    /// it and returned to it. All the safe methods rest on that.
    #[inline(always)]
    pub unsafe fn new(fcinfo: FunctionCallInfo) -> Self {
        Self(fcinfo)
    }

    /// Runs `function`, and turns its error or any panic into a PostgreSQL error.
    #[inline(never)]
    pub fn run(self, function: impl FnOnce(&Self) -> Result<Option<Datum>>) -> Datum {
        // SAFETY: only `export!` calls this, with no destructor for the longjmp to skip.
        let result = unsafe { guard(|| function(&self)) };
        // SAFETY: the call is in progress.
        unsafe { (*self.0).isnull = result.is_none() };
        result.unwrap_or(Datum::null())
    }

    pub fn raw(&self) -> FunctionCallInfo {
        self.0
    }

    #[inline]
    fn info(&self) -> &pg_sys::FunctionCallInfoBaseData {
        // SAFETY: the call is in progress.
        unsafe { &*self.0 }
    }

    #[inline]
    fn arguments(&self) -> &[NullableDatum] {
        // SAFETY: the call has room for `nargs` arguments.
        unsafe { self.info().args.as_slice(self.info().nargs as usize) }
    }

    /// Whether this overload has an argument at `index`.
    #[inline]
    pub fn has(&self, index: usize) -> bool {
        index < self.arguments().len()
    }

    /// An argument that may be NULL.
    #[inline]
    pub fn nullable<'a, T: FromDatum<'a>>(&'a self, index: usize) -> Option<T> {
        let argument = self.arguments().get(index).filter(|argument| !argument.isnull)?;
        // SAFETY: the declaration gives the argument this type; see `Call::new`.
        Some(unsafe { T::from_datum(argument.value) })
    }

    /// An argument of a strict function.
    pub fn get<'a, T: FromDatum<'a>>(&'a self, index: usize) -> T {
        self.nullable(index).expect("a strict function has no NULL argument")
    }

    /// An argument for which NULL is an error.
    pub fn required<'a, T: FromDatum<'a>>(&'a self, index: usize, name: &str) -> Result<T> {
        self.nullable(index).ok_or_else(|| not_null(name))
    }

    /// The type that a polymorphic argument has at this call site.
    pub fn argument_type(&self, index: usize) -> Option<Oid> {
        // SAFETY: the function copes with a call that has no expression.
        let oid = unsafe { pg!(get_fn_expr_argtype(self.info().flinfo, index as i32)) };
        (oid != Oid::INVALID).then_some(oid)
    }

    pub fn collation(&self) -> Oid {
        self.info().fncollation
    }

    /// The node that made the call: an aggregate's plan state, a trigger's data, or null.
    pub fn caller(&self) -> *mut pg_sys::Node {
        self.info().context
    }

    pub fn function(&self) -> Oid {
        // SAFETY: every call through the function manager has lookup information.
        unsafe { (*self.info().flinfo).fn_oid }
    }

    /// Lends `visit` a value that lasts as long as the call site, with the memory that it lives in.
    /// The value is never dropped, so whatever it owns must be in that memory too.
    ///
    /// # Safety
    /// One function must always ask for the same `T`.
    #[inline(always)]
    pub unsafe fn with_site<T: Default, R>(&self, visit: impl FnOnce(&mut T, Context) -> R) -> R {
        // SAFETY: `fn_extra` is ours: null at first, and then a `T` in `fn_mcxt`.
        unsafe {
            let site = &mut *self.info().flinfo;
            let context = Context::from_raw(site.fn_mcxt);
            if site.fn_extra.is_null() {
                site.fn_extra = std::ptr::from_mut(context.leak(T::default())).cast();
            }
            visit(&mut *site.fn_extra.cast::<T>(), context)
        }
    }

    /// What [`Self::with_site`] has left at this call site, if anything.
    ///
    /// # Safety
    /// As for that.
    #[inline(always)]
    pub unsafe fn site<T>(&self) -> Option<&T> {
        // SAFETY: `fn_extra` is null or a `T`.
        unsafe { (*self.info().flinfo).fn_extra.cast::<T>().as_ref() }
    }

    /// The memory in which an aggregate's state must live.
    pub fn aggregate_context(&self) -> Result<Context> {
        let mut context = std::ptr::null_mut();
        // SAFETY: the function looks at the caller's node tag before anything else.
        if unsafe { pg!(AggCheckCallContext(self.0, &mut context)) } == 0 {
            let message = "aggregate support function called outside an aggregate";
            return Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message));
        }
        // SAFETY: the executor keeps that context for as long as it keeps the state.
        Ok(unsafe { Context::from_raw(context) })
    }

    /// A row of the function's OUT parameters.
    pub fn record<const N: usize>(&self, values: [u64; N]) -> Datum {
        // SAFETY: the declaration has N OUT parameters of type bigint; see `Call::new`.
        unsafe {
            let descriptor = self.with_site(|cached: &mut Option<pg_sys::TupleDesc>, context| {
                *cached.get_or_insert_with(|| {
                    let mut descriptor = std::ptr::null_mut();
                    pg!(get_call_result_type(self.0, std::ptr::null_mut(), &mut descriptor));
                    context.run(|| pg!(BlessTupleDesc(pg!(CreateTupleDescCopy(descriptor)))))
                })
            });
            let tuple = super::tuple::form(descriptor, &values.map(u64::into_datum));
            pg!(HeapTupleHeaderGetDatum((*tuple).t_data))
        }
    }
}

#[cold]
pub fn not_null(name: &str) -> SqlError {
    SqlError::new(ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("{name} must not be null"))
}
