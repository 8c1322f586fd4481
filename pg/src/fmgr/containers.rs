//! Taking arrays and ranges apart.

use std::ptr::null_mut;
use std::slice::from_raw_parts;

use pgrx::pg_sys::{self, ArrayType, RangeType};

use super::{FromValue, Value};
use crate::Type;
use crate::backend::check_for_interrupts;
use crate::catalog::TypeKind;
use crate::heap::ColumnVector;

bind! {
    fn multirange_deserialize(
        range_type: *const pg_sys::TypeCacheEntry,
        multirange: *const pg_sys::varlena,
        len: *mut i32,
        ranges: *mut *mut *mut RangeType
    );
}

/// An SQL array, taken apart with `deconstruct_array`.
pub struct Array<'a> {
    /// The length of each dimension, and then the lower bound of each.
    pub dimensions: &'a [i32],
    pub(crate) elements: ColumnVector<'a>,
}

impl<'a> FromValue<'a> for Array<'a> {
    fn from_value(value: Value<'a>) -> Self {
        assert_eq!(value.of_type().kind(), TypeKind::Array);
        let array = value.detoasted::<ArrayType>();
        let (mut size, mut by_value, mut align) = (0, false, 0);
        let (mut datums, mut nulls, mut len) = (null_mut(), null_mut(), 0);
        // SAFETY: the dimensions follow the header, and the elements are stored as their type says.
        value.memory.run(|| unsafe {
            let element = (*array).elemtype;
            pg!(get_typlenbyvalalign(element, &mut size, &mut by_value, &mut align));
            let size = size.into();
            pg!(deconstruct_array(
                array,
                element,
                size,
                by_value,
                align,
                &mut datums,
                &mut nulls,
                &mut len
            ));
            let (datums, nulls) =
                (from_raw_parts(datums, len as usize), from_raw_parts(nulls, len as usize));
            Self {
                dimensions: from_raw_parts(array.add(1).cast(), 2 * (*array).ndim as usize),
                elements: ColumnVector::new(datums, nulls, Type::of(element), value.memory),
            }
        })
    }
}

impl<'a> Array<'a> {
    pub fn element_type(&self) -> Type {
        self.elements.of_type()
    }

    /// Returns the elements in storage order, checking for interrupts at each.
    pub fn elements(&self) -> impl ExactSizeIterator<Item = Option<Value<'a>>> + use<'a> {
        self.elements.values().inspect(|_| check_for_interrupts())
    }
}

/// One bound of a range, from PostgreSQL's `RangeBound`.
pub struct RangeBound<'a> {
    /// `None` if the bound is infinite.
    pub value: Option<Value<'a>>,
    pub is_inclusive: bool,
}

impl<'a> Value<'a> {
    /// Returns a range's lower and upper bounds from `range_deserialize`, or `None` if the range is empty.
    pub fn bounds(self) -> Option<[RangeBound<'a>; 2]> {
        assert_eq!(self.of_type().kind(), TypeKind::Range);
        let entry = self.of_type().range_entry();
        let (mut lower, mut upper, mut is_empty) = Default::default();
        // SAFETY: the value is a range of that type, whose finite bounds are of its subtype.
        unsafe {
            let (subtype, entry) =
                (Type::of((*entry.rngelemtype).type_id), std::ptr::from_ref(entry));
            pg!(range_deserialize(
                entry.cast_mut(),
                self.detoasted(),
                &mut lower,
                &mut upper,
                &mut is_empty
            ));
            let bound = |bound: pg_sys::RangeBound| RangeBound {
                value: (!bound.infinite).then(|| Value::new(bound.val, subtype, self.memory)),
                is_inclusive: bound.inclusive,
            };
            (!is_empty).then(|| [lower, upper].map(bound))
        }
    }

    /// Returns a multirange's ranges from `multirange_deserialize`, checking for interrupts at each.
    pub fn ranges(self) -> impl Iterator<Item = Self> {
        assert_eq!(self.of_type().kind(), TypeKind::Multirange);
        let (entry, mut len, mut ranges) = (self.of_type().range_entry(), 0, null_mut());
        // SAFETY: the value is a multirange of that range type, and has `len` ranges.
        unsafe {
            self.memory
                .run(|| multirange_deserialize(entry, self.detoasted(), &mut len, &mut ranges));
            (0..len as usize).map(move |index| {
                check_for_interrupts();
                Self::new((*ranges.add(index)).into(), Type::of(entry.type_id), self.memory)
            })
        }
    }
}
