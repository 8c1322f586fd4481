//! Hashing the arguments of SQL-callable functions.

use hyperbit_core::HashScheme;
use pg::backend::memory;
use pg::fmgr::Array;
use pg::nodes::Expr;
use pg::{Call, ContextOwned, MemoryContext, Type, Value};

use super::{datasketches, native, pghll};
use crate::error::{ERRCODE_INDETERMINATE_DATATYPE, Result, SqlError};

/// The hashers for one type under each hash scheme, each resolved when it is first needed.
struct Hashers<'m> {
    native: Option<native::NativeHasher<'m>>,
    pghll: Option<pghll::PghllHasher<'m>>,
    datasketches: Option<datasketches::DataSketchesHasher>,
    of_type: Option<Type>,
    memory: MemoryContext<'m>,
}

impl ContextOwned for Hashers<'static> {
    type In<'m> = Hashers<'m>;
}

impl<'m> Hashers<'m> {
    fn new(of_type: Option<Type>, memory: MemoryContext<'m>) -> Self {
        Self { native: None, pghll: None, datasketches: None, of_type, memory }
    }

    fn hash(
        &mut self,
        call: &Call,
        value: Option<Value>,
        scheme: HashScheme,
    ) -> Result<Option<u64>> {
        let Some(of_type) = self.of_type else {
            let message = "could not determine the type of the value";
            return Err(SqlError::new(ERRCODE_INDETERMINATE_DATATYPE, message));
        };
        if scheme == HashScheme::Xxh3 {
            if self.native.is_none() {
                let hasher = native::NativeHasher::resolve(of_type, call.collation(), self.memory);
                self.native =
                    Some(hasher.map_err(|error| pghll::add_hashval_hint(error, of_type))?);
            }
            return self.native.as_mut().zip(value).map(|(hasher, it)| hasher.hash(it)).transpose();
        }
        if scheme == HashScheme::DataSketches {
            if self.datasketches.is_none() {
                self.datasketches = Some(datasketches::resolve(of_type)?);
            }
            return Ok(self.datasketches.zip(value).map(|(hasher, it)| hasher(it)));
        }
        if self.pghll.is_none() {
            self.pghll = Some(pghll::PghllHasher::resolve(of_type, self.memory)?);
        }
        Ok(self.pghll.as_mut().zip(value).map(|(hasher, it)| hasher.hash(it)))
    }
}

/// Returns an error if an argument's type can't be hashed under a scheme, so that every call would fail.
pub fn check_argument(argument: Expr, scheme: HashScheme) -> Result<()> {
    let of_type = argument.of_type();
    match scheme {
        HashScheme::Xxh3 => argument.innermost_fields().into_iter().try_for_each(|field| {
            let of_type = field.of_type();
            native::check_type(of_type, field.collation())
                .map_err(|it| pghll::add_hashval_hint(it, of_type))
        }),
        HashScheme::DataSketches => datasketches::resolve(of_type).map(drop),
        _ => memory::scratch(|memory| pghll::PghllHasher::resolve(of_type, memory).map(drop)),
    }
}

/// Returns the hash of an argument of any type, or `None` for NULL. A type that can't be hashed is an error
/// even for NULL. The first call at each call site runs `at_first` before anything else.
pub fn hash_argument(
    call: &Call,
    index: usize,
    scheme: HashScheme,
    at_first: impl FnOnce(),
) -> Result<Option<u64>> {
    call.with_site::<Hashers, _>(
        |memory| {
            at_first();
            Hashers::new(call.argument_type(index), memory)
        },
        |hashers| hashers.hash(call, call.nullable(index), scheme),
    )
}

/// The fast path of [`hash_argument`] for the native scheme. Returns `None` unless that function has already
/// run at this call site, and the value is of a common type and is not NULL, compressed or out of line.
#[inline(always)]
pub fn hash_plain_argument(call: &Call, index: usize) -> Option<u64> {
    call.with_known_site::<Hashers, _>(
        #[inline(always)]
        |it| it.native.as_ref()?.hash_plain(call.nullable(index)?),
    )?
}

/// Calls `visit` with the hash of each of an array's elements that isn't NULL.
pub fn hash_elements(
    call: &Call,
    array: &Array<'_>,
    scheme: HashScheme,
    mut visit: impl FnMut(u64),
) -> Result<()> {
    // An `anyarray` column can hold a different element type in every row, so the hashers are not cached.
    let mut hashers = Hashers::new(Some(array.element_type()), call.memory());
    for element in array.elements() {
        hashers.hash(call, element, scheme)?.map(&mut visit);
    }
    Ok(())
}
