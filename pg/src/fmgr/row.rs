//! Rows: reading them by their columns' names, making them, and returning sets of them.

use std::ffi::CStr;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Datum, FormData_pg_attribute, HeapTuple, Oid, TupleDesc};

use super::{Call, FromValue, ToValue, Value};
use crate::catalog::TypeKind;
use crate::nodes::cast;
use crate::{MemoryContext, Type};

/// Values for the columns of a row, by name. Columns that are left out of a new row are NULL.
pub type Fields<'a> = [(&'a str, &'a dyn ToValue)];

/// A `TupleDesc` that lives for `'a`.
#[derive(Clone, Copy)]
pub(crate) struct TupleDescriptor<'a>(&'a pg_sys::TupleDescData);

impl<'a> TupleDescriptor<'a> {
    /// # Safety
    /// `raw` must be a descriptor that lives for `'a`.
    pub(crate) unsafe fn new(raw: TupleDesc) -> Self {
        // SAFETY: the caller vouches for `raw`.
        Self(unsafe { &*raw })
    }

    pub(crate) fn raw(self) -> TupleDesc {
        std::ptr::from_ref(self.0).cast_mut()
    }

    /// Returns all the attributes, including dropped ones.
    pub(crate) fn attributes(self) -> &'a [FormData_pg_attribute] {
        let len = self.0.natts as usize;
        // SAFETY: a descriptor ends in `natts` attributes. From PostgreSQL 18, `natts` compact attributes precede them.
        unsafe {
            #[cfg(not(feature = "pg18"))]
            return self.0.attrs.as_slice(len);
            #[cfg(feature = "pg18")]
            return std::slice::from_raw_parts(self.0.compact_attrs.as_ptr().add(len).cast(), len);
        }
    }

    pub(crate) fn index_of(self, name: &str) -> usize {
        self.find(name).unwrap_or_else(|| panic!("the row has no column {name}"))
    }

    fn find(self, name: &str) -> Option<usize> {
        // SAFETY: a `NameData` is null-terminated.
        let name_of =
            |it: &FormData_pg_attribute| unsafe { CStr::from_ptr(it.attname.data.as_ptr()) };
        self.attributes().iter().position(|it| name_of(it).to_bytes() == name.as_bytes())
    }

    /// Returns the datums and NULL flags of a row whose first columns are `values`, and whose others are NULL. The
    /// datums point into `values`, or are made in the current memory context.
    pub(crate) fn datums_of(self, values: &[&dyn ToValue]) -> (Vec<Datum>, Vec<bool>) {
        let attributes = self.attributes();
        assert!(values.len() <= attributes.len());
        let datum = |(index, attribute): (usize, &FormData_pg_attribute)| {
            let value = values.get(index).filter(|_| !attribute.attisdropped);
            let datum = value.and_then(|it| it.to_borrowed_datum(Type::of(attribute.atttypid)));
            (datum.unwrap_or(Datum::null()), datum.is_none())
        };
        attributes.iter().enumerate().map(datum).unzip()
    }

    /// Makes a tuple with `heap_form_tuple`, in the current memory context. Columns that are not in `fields` are
    /// copied from `old`, or are NULL without it.
    pub(crate) fn form_tuple(self, old: Option<&Row<'_>>, fields: &Fields<'_>) -> HeapTuple {
        let len = self.attributes().len();
        let (mut datums, mut nulls) = match old {
            Some(old) => (old.datums.clone(), old.nulls.clone()),
            None => (vec![Datum::null(); len], vec![true; len]),
        };
        assert!(old.is_none_or(|old| old.descriptor.raw() == self.raw()));
        for (name, value) in fields {
            let index = self.index_of(name);
            let datum = value.to_datum(Type::of(self.attributes()[index].atttypid));
            (datums[index], nulls[index]) = (datum.unwrap_or(Datum::null()), datum.is_none());
        }
        // SAFETY: there is a value of the right type for every column.
        unsafe { pg!(heap_form_tuple(self.raw(), datums.as_mut_ptr(), nulls.as_mut_ptr())) }
    }
}

/// A deformed tuple that lives for `'a`, whose columns are read by name.
pub struct Row<'a> {
    descriptor: TupleDescriptor<'a>,
    datums: Vec<Datum>,
    nulls: Vec<bool>,
    memory: MemoryContext<'a>,
    /// Whether the row holds a pin on a reference-counted descriptor.
    has_pin: bool,
}

impl Drop for Row<'_> {
    fn drop(&mut self) {
        // After an error, the transaction releases the pin.
        if self.has_pin && !std::thread::panicking() {
            // SAFETY: the pin is this row's, and no value that the row has returned points into the descriptor.
            unsafe { pg!(DecrTupleDescRefCount(self.descriptor.raw())) }
        }
    }
}

impl<'a> Row<'a> {
    /// # Safety
    /// `tuple` must match `descriptor`, and both must live for `'a`.
    pub(crate) unsafe fn new(
        tuple: HeapTuple,
        descriptor: TupleDesc,
        memory: MemoryContext<'a>,
    ) -> Self {
        // SAFETY: `datums` and `nulls` have room for every attribute.
        unsafe {
            let len = (*descriptor).natts as usize;
            let (mut datums, mut nulls) = (vec![Datum::null(); len], vec![true; len]);
            pg!(heap_deform_tuple(tuple, descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr()));
            Self {
                descriptor: TupleDescriptor::new(descriptor),
                datums,
                nulls,
                memory,
                has_pin: false,
            }
        }
    }

    /// Returns the `typrelid` of the row's type, which is `InvalidOid` for an anonymous record.
    pub fn table(&self) -> Oid {
        // SAFETY: `get_typ_typrelid` accepts any OID.
        unsafe { pg!(get_typ_typrelid(self.descriptor.0.tdtypeid)) }
    }

    #[inline(always)]
    pub(crate) fn value(&self, index: usize) -> Option<Value<'a>> {
        let of_type = || Type::of(self.descriptor.attributes()[index].atttypid);
        // SAFETY: the descriptor gives each column's type.
        (!self.nulls[index])
            .then(|| unsafe { Value::new(self.datums[index], of_type(), self.memory) })
    }

    pub fn has(&self, name: &str) -> bool {
        self.descriptor.find(name).is_some()
    }

    pub fn nullable<T: FromValue<'a>>(&self, name: &str) -> Option<T> {
        self.value(self.descriptor.index_of(name)).map(Value::get)
    }

    /// Returns the value of a column. Panics if it is NULL.
    pub fn get<T: FromValue<'a>>(&self, name: &str) -> T {
        self.nullable(name).unwrap_or_else(|| panic!("column {name} is NULL"))
    }

    /// Returns the columns that have not been dropped, in order.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> {
        let attributes = self.descriptor.attributes().iter().enumerate();
        attributes.filter(|(_, it)| !it.attisdropped).map(|(index, attribute)| Field {
            of_type: Type::of(attribute.atttypid),
            collation: attribute.attcollation,
            value: self.value(index),
        })
    }
}

/// One column of a [`Row`].
pub struct Field<'a> {
    pub of_type: Type,
    pub collation: Oid,
    pub value: Option<Value<'a>>,
}

impl<'a> FromValue<'a> for Row<'a> {
    fn from_value(value: Value<'a>) -> Self {
        assert_eq!(value.of_type().kind(), TypeKind::Row);
        let header = value.detoasted::<pg_sys::HeapTupleHeaderData>();
        // SAFETY: a composite datum's header identifies its descriptor, which `lookup_rowtype_tupdesc` pins if it
        // is reference-counted.
        value.memory.run(|| unsafe {
            let pg_sys::DatumTupleFields { datum_typeid, datum_typmod, .. } =
                (*header).t_choice.t_datum;
            let shared = pg!(lookup_rowtype_tupdesc(datum_typeid, datum_typmod));
            let t_len = pgrx::varsize(header.cast()) as u32;
            let mut tuple = pg_sys::HeapTupleData { t_len, t_data: header, ..Default::default() };
            let mut row = Self::new(&mut tuple, shared, value.memory);
            row.has_pin = (*shared).tdrefcount >= 0;
            row
        })
    }
}

impl Call {
    /// Returns `tg_trigtuple`, or `None` unless the function was called as a row-level trigger.
    pub fn trigger_row(&self) -> Option<Row<'_>> {
        // SAFETY: `tg_trigtuple` matches the descriptor of `tg_relation`.
        unsafe {
            let trigger = cast::<pg_sys::TriggerData>(self.caller())?;
            Some(Row::new(
                trigger.tg_trigtuple.as_mut()?,
                (*trigger.tg_relation).rd_att,
                self.memory(),
            ))
        }
    }

    /// Makes a composite value of the function's OUT parameters.
    pub fn record(&self, fields: &Fields<'_>) -> Value<'_> {
        let cached = &self.site().result_descriptor;
        // SAFETY: the descriptor is checked not to be null, and its copy lasts as long as the call site.
        unsafe {
            if cached.get().is_null() {
                let mut found = null_mut();
                pg!(get_call_result_type(self.info, null_mut(), &mut found));
                assert!(!found.is_null(), "the function returns a row");
                cached.set(
                    self.site_memory().run(|| pg!(BlessTupleDesc(pg!(CreateTupleDescCopy(found))))),
                );
            }
            let datum = self.memory().run(|| {
                pg!(HeapTupleHeaderGetDatum(
                    (*TupleDescriptor::new(cached.get()).form_tuple(None, fields)).t_data
                ))
            });
            Value::new(datum, Type::of((*cached.get()).tdtypeid), self.memory())
        }
    }
}

/// The tuplestore in which a set-returning function returns its rows, set up by `InitMaterializedSRF`.
pub struct ResultSet<'a>(&'a pg_sys::ReturnSetInfo);

impl<'a> ResultSet<'a> {
    pub fn new(call: &'a Call) -> Self {
        // SAFETY: `InitMaterializedSRF` raises an error unless `resultinfo` is a `ReturnSetInfo` that allows this mode.
        unsafe {
            pg!(InitMaterializedSRF(call.info, 0));
            Self(&*(*call.info).resultinfo.cast())
        }
    }

    /// Whether the function is declared with this output column.
    pub fn has(&self, name: &str) -> bool {
        // SAFETY: `InitMaterializedSRF` has set `setDesc`.
        unsafe { TupleDescriptor::new(self.0.setDesc) }.find(name).is_some()
    }

    pub fn push(&self, fields: &Fields<'_>) {
        // SAFETY: `InitMaterializedSRF` has set `setResult` and `setDesc`, and the tuple is formed with `setDesc`.
        unsafe {
            let row = TupleDescriptor::new(self.0.setDesc).form_tuple(None, fields);
            pg!(tuplestore_puttuple(self.0.setResult, row));
        }
    }
}
