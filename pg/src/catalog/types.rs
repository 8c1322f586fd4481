//! Types: how their values are stored, and what they are made of.

use std::cell::Cell;
use std::collections::HashSet;
use std::ffi::{CStr, CString};
use std::ptr::null_mut;
use std::sync::Once;

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::{SysCacheTuple, Table};
use crate::backend::{check_for_interrupts, invalidation, text};

/// A type that is not a domain, with all that is needed to read its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    oid: Oid,
    /// Its bytes, or -1 for a varlena and -2 for a terminated string.
    pub(crate) len: i16,
    by_value: bool,
    kind: TypeKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TypeKind {
    Scalar,
    Enum,
    Array,
    Row,
    Range,
    Multirange,
    /// Such as `internal`, `cstring` and `anyelement`.
    Pseudo,
}

thread_local! {
    /// Each OID has one place, which it shares with others. A row's fields are looked up here for
    /// each value, where the system caches would be too slow.
    static RECENT: [Cell<Option<(Oid, Type)>>; 64] = const { [const { Cell::new(None) }; 64] };
}

impl Type {
    /// The type itself or, for a domain, the one under it. It raises an error if there is none.
    #[inline]
    pub fn of(oid: Oid) -> Self {
        let place = oid.to_u32() as usize % 64;
        match RECENT.with(|recent| recent[place].get()) {
            Some((known, found)) if known == oid => found,
            _ => {
                let found = Self::look_up(oid);
                RECENT.with(|recent| recent[place].set(Some((oid, found))));
                found
            }
        }
    }

    #[cold]
    fn look_up(oid: Oid) -> Self {
        static WATCHING: Once = Once::new();
        let forget = |_| RECENT.with(|recent| recent.iter().for_each(|place| place.set(None)));
        WATCHING.call_once(|| invalidation::on_change(SysCacheIdentifier::TYPEOID, forget));
        let (mut len, mut by_value) = (0, false);
        // SAFETY: these raise an error if there is no such type.
        unsafe {
            let oid = pg!(getBaseType(oid));
            pg!(get_typlenbyval(oid, &mut len, &mut by_value));
            let kind = match pg!(get_typtype(oid)) as u8 {
                _ if oid == pg_sys::ANYARRAYOID || pg!(get_element_type(oid)) != Oid::INVALID => {
                    TypeKind::Array
                }
                _ if oid == pg_sys::RECORDOID => TypeKind::Row,
                pg_sys::TYPTYPE_COMPOSITE => TypeKind::Row,
                pg_sys::TYPTYPE_ENUM => TypeKind::Enum,
                pg_sys::TYPTYPE_RANGE => TypeKind::Range,
                pg_sys::TYPTYPE_MULTIRANGE => TypeKind::Multirange,
                pg_sys::TYPTYPE_PSEUDO => TypeKind::Pseudo,
                _ => TypeKind::Scalar,
            };
            Self { oid, len, by_value, kind }
        }
    }

    #[inline(always)]
    pub fn oid(self) -> Oid {
        self.oid
    }

    #[inline(always)]
    pub fn kind(self) -> TypeKind {
        self.kind
    }

    /// Whether a value lies in the datum itself.
    #[inline(always)]
    pub fn is_by_value(self) -> bool {
        self.by_value
    }

    /// The bytes of each value, if they all have the same.
    #[inline(always)]
    pub fn fixed_size(self) -> Option<usize> {
        usize::try_from(self.len).ok()
    }

    #[inline(always)]
    pub fn is_varlena(self) -> bool {
        self.len == -1
    }

    /// The type of an array's elements, unless that differs from one value to the next.
    pub fn element(self) -> Option<Self> {
        // SAFETY: any OID may be asked about.
        let element = unsafe { pg!(get_element_type(self.oid)) };
        (element != Oid::INVALID).then(|| Self::of(element))
    }

    /// The type and the collation of each field, if it is a row that has a name.
    fn fields(self) -> Vec<(Self, Oid)> {
        // SAFETY: any OID may be asked about.
        let columns = Table::get(unsafe { pg!(get_typ_typrelid(self.oid)) });
        let columns = columns.iter().flat_map(Table::columns);
        columns.map(|column| (column.of_type(), column.collation)).collect()
    }

    /// The type and the collation of the bounds of a range or a multirange.
    pub fn bounds(self) -> (Self, Oid) {
        let range = self.range_entry();
        // SAFETY: a range's entry has its subtype's.
        (Self::of(unsafe { (*range.rngelemtype).type_id }), range.rng_collation)
    }

    /// This type and every type inside it, at any depth, each with its collation. Each comes once,
    /// although a row of rows can hold a number of copies that is exponential in its depth.
    pub fn nested(self, collation: Oid) -> Vec<(Self, Oid)> {
        let (mut all, mut seen, mut waiting) =
            (Vec::new(), HashSet::new(), vec![(self, collation)]);
        while let Some((of_type, collation)) = waiting.pop() {
            check_for_interrupts();
            if !seen.insert((of_type.oid, collation)) {
                continue;
            }
            all.push((of_type, collation));
            match of_type.kind {
                TypeKind::Array => waiting.extend(of_type.element().map(|it| (it, collation))),
                TypeKind::Row => waiting.extend(of_type.fields().into_iter().rev()),
                TypeKind::Range | TypeKind::Multirange => waiting.push(of_type.bounds()),
                TypeKind::Scalar | TypeKind::Enum | TypeKind::Pseudo => {}
            }
        }
        all
    }

    pub(crate) fn range_entry(self) -> &'static pg_sys::TypeCacheEntry {
        match self.kind {
            TypeKind::Range => self.entry(pg_sys::TYPECACHE_RANGE_INFO),
            TypeKind::Multirange => {
                // SAFETY: any OID may be asked about.

                Self::of(unsafe { pg!(get_multirange_range(self.oid)) }).range_entry()
            }
            _ => panic!("{self:?} is no range"),
        }
    }

    pub(crate) fn entry(self, wanted: u32) -> &'static pg_sys::TypeCacheEntry {
        // SAFETY: entries of the type cache last as long as the backend.
        unsafe { &*pg!(lookup_type_cache(self.oid, wanted as i32)) }
    }

    /// The operator by which `DISTINCT` compares its values, if there is one.
    pub fn equality(self) -> Option<Oid> {
        Some(self.entry(pg_sys::TYPECACHE_EQ_OPR).eq_opr).filter(|&it| it != Oid::INVALID)
    }

    /// Whether its input function is `textin` under another name, as that of `citext` is.
    pub(crate) fn is_stored_as_text(self) -> bool {
        let (mut input, mut library, mut symbol) = (Oid::INVALID, null_mut(), null_mut());
        // SAFETY: these raise an error if the type has gone, and give null or terminated strings.
        unsafe {
            pg!(getTypeInputInfo(self.oid, &mut input, &mut Oid::default()));
            pg!(fmgr_symbol(input, &mut library, &mut symbol));
            let is_textin = library.is_null() && text::owned(symbol).as_deref() == Some(c"textin");
            self.is_varlena() && is_textin
        }
    }

    /// Whether a B-tree can index it.
    pub fn is_ordered(self) -> bool {
        self.entry(pg_sys::TYPECACHE_BTREE_OPFAMILY).btree_opf != Oid::INVALID
    }

    /// Whether a range or a multirange orders its bounds as their type does by default.
    pub fn has_usual_order_of_bounds(self) -> bool {
        let usual = self.bounds().0.entry(pg_sys::TYPECACHE_CMP_PROC).cmp_proc;
        self.range_entry().rng_cmp_proc_finfo.fn_oid == usual
    }

    /// Its name as SQL writes it, with its schema if that is `qualified` or is not on the search path.
    pub fn name(self, qualified: bool) -> CString {
        let flags = if qualified { pg_sys::FORMAT_TYPE_FORCE_QUALIFY } else { 0 };
        // SAFETY: the result is a terminated string.
        unsafe { text::owned(pg!(format_type_extended(self.oid, -1, flags as u16))) }
            .unwrap_or_default()
    }

    /// Whether this is an extension's type of that name, in whatever schema.
    pub fn is_of_extension(self, extension: &CStr, name: &CStr) -> bool {
        super::is_user_defined(self.oid)
            && SysCacheTuple::<pg_sys::FormData_pg_type>::find(self.oid)
                .is_some_and(|row| *text::of_name(&row.typname) == *name)
            && super::extension_of(pg_sys::TypeRelationId, self.oid).as_deref() == Some(extension)
    }
}

/// Whether only identical strings are equal under a collation, or under none.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: it raises an error if there is no such collation.
    collation == Oid::INVALID || unsafe { pg!(get_collation_isdeterministic(collation)) }
}

pub fn collation_name(collation: Oid) -> CString {
    // SAFETY: the result is null or a terminated string.
    unsafe { text::owned(pg!(get_collation_name(collation))) }.unwrap_or_default()
}

pub fn type_exists(oid: Oid) -> bool {
    SysCacheTuple::<pg_sys::FormData_pg_type>::find(oid).is_some()
}

/// Whether a type only stands for others, as `anyarray` and `record` do.
pub fn is_pseudo_type(oid: Oid) -> bool {
    // SAFETY: any OID may be asked about.
    unsafe { pg!(get_typtype(oid)) as u8 == pg_sys::TYPTYPE_PSEUDO }
}
