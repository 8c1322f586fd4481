//! From datums to hashes, as `docs/hashing.md` specifies: values that `count(DISTINCT)` counts
//! once have one hash, and a value keeps its hash for ever.

mod column;
mod containers;
mod documents;
mod native;
mod numeric;
mod pghll;
mod rows;
mod simple;
mod text;

pub use column::{ColumnHasher, KeyHasher, compares_as_hashed};
pub use native::{Hasher, family};
pub use rows::RowsHasher;
pub use text::is_deterministic;

use hyperbit_core::HashScheme;
use pgrx::pg_sys::{self, Datum, Oid};

use crate::error::{ERRCODE_INDETERMINATE_DATATYPE, Result, SqlError};
use crate::pg::{Array, Call, Context};
use simple::Simple;

/// The hashers of one call site, each resolved when it is first needed.
#[derive(Default)]
struct Site {
    native: Option<Hasher>,
    pghll: Option<pghll::Hasher>,
}

impl Site {
    /// # Safety
    /// `value` must be of the type that `type_oid` gives, and that must always be the same.
    #[inline(always)]
    unsafe fn hash(
        &mut self,
        value: Option<Datum>,
        scheme: HashScheme,
        resolve: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<Option<u64>> {
        let is_native = scheme == HashScheme::Xxh3;
        if if is_native { self.native.is_none() } else { self.pghll.is_none() } {
            resolve(self)?;
        }
        // SAFETY: the hashers were resolved for the value's type.
        unsafe {
            match (value, &mut self.native, &mut self.pghll) {
                (Some(value), Some(hasher), _) if is_native => hasher.hash(value).map(Some),
                (Some(value), _, Some(hasher)) => Ok(Some(hasher.hash(value))),
                _ => Ok(None),
            }
        }
    }

    #[cold]
    fn resolve(
        &mut self,
        scheme: HashScheme,
        type_oid: Option<Oid>,
        collation: Oid,
        context: Context,
    ) -> Result<()> {
        let type_oid = type_oid.ok_or_else(|| {
            SqlError::new(
                ERRCODE_INDETERMINATE_DATATYPE,
                "could not determine the type of the value",
            )
        })?;
        match scheme {
            HashScheme::Xxh3 => {
                let hasher = Hasher::resolve(type_oid, collation, context);
                self.native = Some(hasher.map_err(|error| pghll::explain(error, type_oid))?);
            }
            _ => self.pghll = Some(pghll::Hasher::resolve(type_oid, context)?),
        }
        Ok(())
    }
}

/// The hash of an argument of any type, or `None` for NULL. A type that can't be hashed is an
/// error even then.
#[inline(always)]
pub fn hash_argument(call: &Call, index: usize, scheme: HashScheme) -> Result<Option<u64>> {
    // SAFETY: a function that hashes keeps nothing else at its call site, and hashes one argument.
    unsafe {
        call.with_site(|site: &mut Site, context| {
            site.hash(call.nullable(index), scheme, |site| {
                site.resolve(scheme, call.argument_type(index), call.collation(), context)
            })
        })
    }
}

/// Whether [`hash_argument`] has yet to be called at this call site.
#[inline(always)]
pub fn is_first_call(call: &Call) -> bool {
    // SAFETY: as in `hash_argument`.
    unsafe { call.site::<Site>() }.is_none()
}

/// As [`hash_argument`] with the native scheme, if that has already been called here and needs
/// nothing of PostgreSQL for this value. It never panics.
#[inline(always)]
pub fn hash_simple_argument(call: &Call, index: usize) -> Option<u64> {
    // SAFETY: as in `hash_argument`.
    unsafe {
        match call.site::<Site>()?.native {
            Some(Hasher::Simple(simple)) => simple.hash_plain(call.nullable(index)?),
            _ => None,
        }
    }
}

/// Gives `visit` the hash of each element that isn't NULL.
pub fn hash_elements(
    call: &Call,
    array: &Array<'_>,
    scheme: HashScheme,
    mut visit: impl FnMut(u64),
) -> Result<()> {
    // An `anyarray` column can hold a different element type in every row, so nothing is kept.
    let (mut site, type_oid) = (Site::default(), Some(array.element_type()));
    // SAFETY: the elements are of the type that the array says.
    unsafe {
        for element in array.elements() {
            let resolve = |site: &mut Site| {
                site.resolve(scheme, type_oid, call.collation(), Context::current())
            };
            site.hash(element, scheme, resolve)?.map(&mut visit);
        }
    }
    Ok(())
}

/// A function looked up once, in memory that lasts as long as the hasher.
pub struct Function(&'static mut pg_sys::FmgrInfo);

impl Function {
    fn new(oid: Oid, context: Context) -> Self {
        let info = context.leak(pg_sys::FmgrInfo::default());
        // SAFETY: it raises an error if there is no such function.
        unsafe { pg!(fmgr_info_cxt(oid, info, context.raw())) };
        Self(info)
    }
}
