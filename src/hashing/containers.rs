//! Arrays, rows and ranges, which hash part by part.

use std::ptr::null_mut;

use allocator_api2::vec::Vec;
use hyperbit_core::hash::{self, Sequence};
use pgrx::PgTupleDesc;
use pgrx::pg_sys::{self, Datum, Oid, RangeType, TypeCacheEntry};

use super::Hasher;
use crate::error::Result;
use crate::pg::bridge::protect;
use crate::pg::{self, Array, Context, FromDatum, Tuple, varlena};

unsafe extern "C-unwind" {
    // pgrx has no binding for it.
    fn multirange_deserialize(
        range_type: *mut TypeCacheEntry,
        multirange: *const pg_sys::varlena,
        len: *mut i32,
        ranges: *mut *mut *mut RangeType,
    );
}

/// # Safety
/// `part` must be of the hasher's type.
unsafe fn append(sequence: Sequence, hasher: &mut Hasher, part: Option<Datum>) -> Result<Sequence> {
    Ok(match part {
        // SAFETY: the caller vouches for the type.
        Some(value) => sequence.then(unsafe { hasher.hash(value) }?),
        None => sequence.then_null(),
    })
}

/// Arrays are equal only if their dimensions and lower bounds are too.
///
/// # Safety
/// `value` must be a live array of the hasher's type.
pub(super) unsafe fn array(element: &mut Hasher, value: Datum) -> Result<u64> {
    // SAFETY: the caller vouches for the type.
    unsafe {
        let array = Array::from_datum(value);
        let dimensions = array.dimensions();
        let start = Sequence::new().then(hash::integer(dimensions.len() as i64 / 2));
        let start =
            dimensions.iter().fold(start, |sequence, &n| sequence.then(hash::integer(n.into())));
        Ok(array
            .elements()
            .try_fold(start, |sequence, part| append(sequence, element, part))?
            .finish())
    }
}

pub struct RowHasher {
    /// For each field last seen: its type, its collation and its hasher. Anonymous rows can differ
    /// from one value to the next, and a named type can be altered.
    fields: Vec<Option<(Oid, Oid, Hasher)>, Context>,
}

impl RowHasher {
    pub(super) fn anonymous(context: Context) -> Self {
        Self { fields: Vec::new_in(context) }
    }

    /// Fails at once if a field's type can't be hashed.
    pub(super) fn named(type_oid: Oid, context: Context) -> Result<Self> {
        let mut hasher = Self::anonymous(context);
        // SAFETY: the descriptor is pinned for us, and `PgTupleDesc` releases it.
        let descriptor = unsafe { PgTupleDesc::from_pg(pg!(lookup_rowtype_tupdesc(type_oid, -1))) };
        for (index, field) in descriptor.iter().enumerate().filter(|(_, field)| !field.attisdropped)
        {
            hasher.field(index, field)?;
        }
        Ok(hasher)
    }

    fn field(
        &mut self,
        index: usize,
        field: &pg_sys::FormData_pg_attribute,
    ) -> Result<&mut Hasher> {
        let (context, type_oid, collation) =
            (*self.fields.allocator(), field.atttypid, field.attcollation);
        self.fields.resize_with(self.fields.len().max(index + 1), || None);
        let slot = &mut self.fields[index];
        let hasher = match slot.take() {
            Some(known) if (known.0, known.1) == (type_oid, collation) => known.2,
            _ => Hasher::resolve(type_oid, collation, context)?,
        };
        Ok(&mut slot.insert((type_oid, collation, hasher)).2)
    }

    /// # Safety
    /// `value` must be a live row.
    pub(super) unsafe fn hash(&mut self, value: Datum) -> Result<u64> {
        // SAFETY: a row's header names its descriptor, which gives each field's type.
        unsafe {
            pg!(check_stack_depth());
            let header = varlena::aligned::<pg_sys::HeapTupleHeaderData>(value);
            let row_type = (*header).t_choice.t_datum;
            let descriptor = PgTupleDesc::from_pg(pg!(lookup_rowtype_tupdesc(
                row_type.datum_typeid,
                row_type.datum_typmod,
            )));
            let t_len = pgrx::varsize(header.cast()) as u32;
            let mut row = pg_sys::HeapTupleData { t_len, t_data: header, ..Default::default() };
            let row = Tuple::new(&mut row, descriptor.as_ptr());

            let mut sequence = Sequence::new();
            for (index, field) in
                descriptor.iter().enumerate().filter(|(_, field)| !field.attisdropped)
            {
                sequence = append(sequence, self.field(index, field)?, row.nullable(index))?;
            }
            Ok(sequence.finish())
        }
    }
}

pub struct RangeHasher {
    range_type: *mut TypeCacheEntry,
    bound: Hasher,
}

impl RangeHasher {
    pub(super) fn new(type_oid: Oid, context: Context) -> Result<Self> {
        // SAFETY: entries of the type cache last as long as the backend.
        unsafe {
            let range_type = pg!(lookup_type_cache(type_oid, pg_sys::TYPECACHE_RANGE_INFO as i32));
            let (subtype, collation) =
                ((*(*range_type).rngelemtype).type_id, (*range_type).rng_collation);
            Ok(Self { range_type, bound: Hasher::resolve(subtype, collation, context)? })
        }
    }

    /// # Safety
    /// `value` must be a live range of this type.
    pub(super) unsafe fn range(&mut self, value: Datum) -> Result<u64> {
        let (mut lower, mut upper, mut is_empty) = Default::default();
        let mut sequence = Sequence::new();
        // SAFETY: the caller vouches for the type, and finite bounds are of its subtype.
        unsafe {
            pg!(check_stack_depth());
            pg!(range_deserialize(
                self.range_type,
                varlena::aligned(value),
                &mut lower,
                &mut upper,
                &mut is_empty,
            ));
            for bound in [lower, upper].iter().filter(|_| !is_empty) {
                sequence =
                    append(sequence, &mut self.bound, (!bound.infinite).then_some(bound.val))?;
                sequence = sequence.then(hash::bytes(&[bound.inclusive.into()]));
            }
        }
        Ok(sequence.finish())
    }

    /// # Safety
    /// `value` must be a live multirange of this range type.
    pub(super) unsafe fn multirange(&mut self, value: Datum) -> Result<u64> {
        let (mut len, mut ranges) = (0, null_mut());
        let mut sequence = Sequence::new();
        // SAFETY: the caller vouches for the type, and the guard catches errors.
        unsafe {
            let multirange = varlena::aligned(value);
            protect(|| multirange_deserialize(self.range_type, multirange, &mut len, &mut ranges));
            for i in 0..len as usize {
                pg::check_for_interrupts();
                sequence = sequence.then(self.range(Datum::from(*ranges.add(i)))?);
            }
        }
        Ok(sequence.finish())
    }
}
