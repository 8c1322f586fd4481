//! Calling a type's support functions, such as its hash and send functions.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, FmgrInfo, Oid};

use super::Value;
use super::value::varlena;
use crate::catalog::TypeKind;
use crate::{MemoryContext, Type};

/// The `FmgrInfo` of a function that takes values of one type.
struct SupportFunction<'m> {
    flinfo: &'m mut FmgrInfo,
    of_type: Type,
}

impl<'m> SupportFunction<'m> {
    fn new(function: Oid, of_type: Type, memory: MemoryContext<'m>) -> Self {
        let flinfo = memory.keep(FmgrInfo::default());
        // SAFETY: `fmgr_info_cxt` raises an error if there is no such function.
        unsafe { pg!(fmgr_info_cxt(function, flinfo, memory.raw())) };
        Self { flinfo, of_type }
    }
}

/// A type's hash function, from the type cache.
pub struct HashFunction<'m> {
    support: SupportFunction<'m>,
    /// Whether this is the extended hash function, which returns 64 bits rather than 32.
    is_extended: bool,
}

impl<'m> HashFunction<'m> {
    /// Returns the type's extended hash function, or else its 32-bit one, or `None` if it has no hash function that
    /// agrees with its equality operator.
    pub fn of(of_type: Type, memory: MemoryContext<'m>) -> Option<Self> {
        use pg_sys::{TYPECACHE_EQ_OPR, TYPECACHE_HASH_EXTENDED_PROC, TYPECACHE_HASH_PROC};
        let entry =
            of_type.entry(TYPECACHE_EQ_OPR | TYPECACHE_HASH_PROC | TYPECACHE_HASH_EXTENDED_PROC);
        let is_extended = entry.hash_extended_proc != Oid::INVALID;
        let function = if is_extended { entry.hash_extended_proc } else { entry.hash_proc };
        (function != Oid::INVALID)
            .then(|| Self { support: SupportFunction::new(function, of_type, memory), is_extended })
    }

    /// Hashes `value`. An extended function is given the seed 0, and a 32-bit hash is sign-extended.
    pub fn hash(&mut self, value: Value<'_>, collation: Oid) -> i64 {
        assert_eq!(value.of_type(), self.support.of_type);
        let (flinfo, seed) = (&raw mut *self.support.flinfo, Datum::from(0));
        // SAFETY: the function takes a value of this type, and also a seed if it is the extended function.
        unsafe {
            match self.is_extended {
                true => pg!(FunctionCall2Coll(flinfo, collation, value.datum, seed)).value() as i64,
                false => {
                    i64::from(pg!(FunctionCall1Coll(flinfo, collation, value.datum)).value() as i32)
                }
            }
        }
    }
}

/// Hashes `text` under a collation, with `hashtextextended` and the seed 0.
pub fn hash_text(text: &[u8], collation: Oid) -> i64 {
    let (function, seed) = (pg_sys::F_HASHTEXTEXTENDED.into(), Datum::from(0));
    // SAFETY: the function takes a text and a bigint, and returns a bigint.
    unsafe { pg!(OidFunctionCall2Coll(function, collation, varlena(text), seed)) }.value() as i64
}

/// A type's binary output function.
pub struct SendFunction<'m>(SupportFunction<'m>);

impl<'m> SendFunction<'m> {
    /// Looks up the function with `getTypeBinaryOutputInfo`, which raises an error if the type has none.
    pub fn of(of_type: Type, memory: MemoryContext<'m>) -> Self {
        let mut send = Oid::INVALID;
        // SAFETY: `getTypeBinaryOutputInfo` accepts any OID.
        unsafe { pg!(getTypeBinaryOutputInfo(of_type.oid(), &mut send, &mut false)) };
        Self(SupportFunction::new(send, of_type, memory))
    }

    pub fn send<'a>(&mut self, value: Value<'a>) -> &'a [u8] {
        assert_eq!(value.of_type(), self.0.of_type);
        // SAFETY: the function takes a value of this type, and returns a bytea.
        value.memory.run(|| unsafe {
            let sent = pg!(SendFunctionCall(self.0.flinfo, value.datum));
            Value::new(sent.into(), Type::of(pg_sys::BYTEAOID), value.memory).bytes()
        })
    }
}

impl<'a> Value<'a> {
    /// Returns the label of an enum value, using `enum_out`.
    pub fn enum_label(self) -> &'a CStr {
        assert_eq!(self.of_type().kind(), TypeKind::Enum);
        // SAFETY: `enum_out` takes a value of any enum, and returns a cstring.
        self.memory.run(|| unsafe {
            let label =
                pg!(OidFunctionCall1Coll(pg_sys::F_ENUM_OUT.into(), Oid::INVALID, self.datum));
            CStr::from_ptr(label.cast_mut_ptr())
        })
    }
}

impl Value<'_> {
    /// Returns the nearest `f64` to a `numeric`, using `numeric_float8_no_overflow`.
    pub fn numeric_to_f64(self) -> f64 {
        assert!(self.of_type().oid() == pg_sys::NUMERICOID);
        unsafe extern "C-unwind" {
            fn numeric_float8_no_overflow(call: pg_sys::FunctionCallInfo) -> Datum;
        }
        // SAFETY: the function takes a numeric, and returns a `float8`.
        let result = self.memory.run(|| unsafe {
            let convert: pg_sys::PGFunction = Some(numeric_float8_no_overflow);
            pg!(DirectFunctionCall1Coll(convert, Oid::INVALID, self.datum))
        });
        f64::from_bits(result.value() as u64)
    }
}
