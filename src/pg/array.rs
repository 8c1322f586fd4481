//! SQL arrays of any element type.

use std::ptr::null_mut;

use pgrx::pg_sys::{ArrayType, Datum, Oid};

use super::{FromDatum, IntoDatum, varlena};

pub struct Array<'a> {
    header: &'a ArrayType,
    values: &'a [Datum],
    nulls: &'a [bool],
}

impl<'a> FromDatum<'a> for Array<'a> {
    unsafe fn from_datum(datum: Datum) -> Self {
        let (mut length, mut by_value, mut alignment) = (0, false, 0);
        let (mut values, mut nulls, mut len) = (null_mut(), null_mut(), 0);
        // SAFETY: the caller passes an array, and the elements are stored as their type says.
        unsafe {
            let array = varlena::aligned::<ArrayType>(datum);
            let element = (*array).elemtype;
            pg!(get_typlenbyvalalign(element, &mut length, &mut by_value, &mut alignment));
            pg!(deconstruct_array(
                array,
                element,
                length.into(),
                by_value,
                alignment,
                &mut values,
                &mut nulls,
                &mut len,
            ));
            Self {
                header: &*array,
                values: std::slice::from_raw_parts(values, len as usize),
                nulls: std::slice::from_raw_parts(nulls, len as usize),
            }
        }
    }
}

impl<'a> Array<'a> {
    /// A new array, whose elements must be of the type named.
    pub fn of<T: IntoDatum>(element: Oid, values: impl IntoIterator<Item = T>) -> Datum {
        let mut values: Vec<_> = values.into_iter().filter_map(IntoDatum::into_datum).collect();
        let (mut length, mut by_value, mut alignment) = (0, false, 0);
        // SAFETY: the elements are stored as their type says.
        unsafe {
            pg!(get_typlenbyvalalign(element, &mut length, &mut by_value, &mut alignment));
            let (values, len) = (values.as_mut_ptr(), values.len() as i32);
            pg!(construct_array(values, len, element, length.into(), by_value, alignment)).into()
        }
    }

    pub fn element_type(&self) -> Oid {
        self.header.elemtype
    }

    /// The length of each dimension, and then the lower bound of each.
    pub fn dimensions(&self) -> &'a [i32] {
        // SAFETY: those two lists follow the header.
        unsafe {
            let start = std::ptr::from_ref(self.header).add(1).cast();
            std::slice::from_raw_parts(start, 2 * self.header.ndim as usize)
        }
    }

    /// The elements in storage order. A query can be cancelled between any two.
    ///
    /// # Safety
    /// `T` must match the element type.
    pub unsafe fn elements<T: FromDatum<'a>>(
        &self,
    ) -> impl Iterator<Item = Option<T>> + use<'a, T> {
        self.values.iter().zip(self.nulls).map(|(&value, &is_null)| {
            super::check_for_interrupts();
            // SAFETY: the caller vouches for the type.
            (!is_null).then(|| unsafe { T::from_datum(value) })
        })
    }
}
