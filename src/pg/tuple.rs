//! Rows: reading them, making them, and returning sets of them.

use std::marker::PhantomData;

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, TupleDesc};

use super::{Call, FromDatum, nodes, varlena};

/// The columns of a row that lives for `'a`.
pub struct Tuple<'a> {
    values: Vec<Datum>,
    nulls: Vec<bool>,
    row: PhantomData<&'a ()>,
}

impl<'a> Tuple<'a> {
    /// # Safety
    /// `tuple` must match `descriptor` and live for `'a`. The types later asked of its columns
    /// must be those that they have.
    pub unsafe fn new(tuple: HeapTuple, descriptor: TupleDesc) -> Self {
        // SAFETY: both lists have room for every column.
        unsafe {
            let len = (*descriptor).natts as usize;
            let (mut values, mut nulls) = (vec![Datum::null(); len], vec![true; len]);
            pg!(heap_deform_tuple(tuple, descriptor, values.as_mut_ptr(), nulls.as_mut_ptr()));
            Self { values, nulls, row: PhantomData }
        }
    }

    pub fn nullable<T: FromDatum<'a>>(&self, index: usize) -> Option<T> {
        // SAFETY: the caller of `new` vouched for the type.
        (!self.nulls[index]).then(|| unsafe { T::from_datum(self.values[index]) })
    }

    /// A column that can't be NULL.
    pub fn get<T: FromDatum<'a>>(&self, index: usize) -> T {
        self.nullable(index).expect("the column is not NULL")
    }
}

/// A row of a table, as a trigger or a function of a whole row is given it.
pub struct Row<'a> {
    /// Invalid if the row is not of a table's type.
    pub table: Oid,
    pub columns: Tuple<'a>,
}

impl<'a> FromDatum<'a> for Row<'a> {
    unsafe fn from_datum(datum: Datum) -> Self {
        // SAFETY: the caller passes a row, whose header names its descriptor.
        unsafe {
            let header = varlena::aligned::<pg_sys::HeapTupleHeaderData>(datum);
            let pg_sys::DatumTupleFields { datum_typeid, datum_typmod, .. } =
                (*header).t_choice.t_datum;
            let descriptor = pg!(lookup_rowtype_tupdesc_copy(datum_typeid, datum_typmod));
            let t_len = pgrx::varsize(header.cast()) as u32;
            let mut row = pg_sys::HeapTupleData { t_len, t_data: header, ..Default::default() };
            Self {
                table: pg!(get_typ_typrelid(datum_typeid)),
                columns: Tuple::new(&mut row, descriptor),
            }
        }
    }
}

impl Call {
    /// The row for which a row trigger was called, if this is such a call.
    pub fn trigger_row(&self) -> Option<Row<'_>> {
        // SAFETY: a trigger's row is of its relation.
        unsafe {
            let trigger = nodes::cast::<pg_sys::TriggerData>(self.caller())?;
            let (relation, row) = (&*trigger.tg_relation, trigger.tg_trigtuple.as_mut()?);
            Some(Row { table: relation.rd_id, columns: Tuple::new(row, relation.rd_att) })
        }
    }
}

/// A new row in the current memory context.
///
/// # Safety
/// `columns` must have the types of `descriptor`.
pub unsafe fn form(descriptor: TupleDesc, columns: &[Option<Datum>]) -> HeapTuple {
    let mut values: Vec<_> = columns.iter().map(|column| column.unwrap_or(Datum::null())).collect();
    let mut nulls: Vec<_> = columns.iter().map(Option::is_none).collect();
    // SAFETY: there is a value of the right type for every column.
    unsafe {
        assert_eq!((*descriptor).natts as usize, columns.len());
        pg!(heap_form_tuple(descriptor, values.as_mut_ptr(), nulls.as_mut_ptr()))
    }
}

/// The rows that a set-returning function gives back.
pub struct ResultSet<'a>(&'a pg_sys::ReturnSetInfo);

impl<'a> ResultSet<'a> {
    pub fn new(call: &'a Call) -> Self {
        // SAFETY: `InitMaterializedSRF` raises an error unless the caller takes a set.
        unsafe {
            pg!(InitMaterializedSRF(call.raw(), 0));
            Self(&*(*call.raw()).resultinfo.cast())
        }
    }

    pub fn push(&self, columns: &[Option<Datum>]) {
        // SAFETY: the declaration gives the columns these types; see `Call::new`.
        unsafe { pg!(tuplestore_puttuple(self.0.setResult, form(self.0.setDesc, columns))) }
    }
}
