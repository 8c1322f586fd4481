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
    /// `typlen`: the size in bytes, or -1 for a varlena and -2 for a C string.
    pub(crate) len: i16,
    by_value: bool,
    kind: TypeKind,
}

/// A type's structure, mostly from `typtype`. `anyarray` counts as an array, and `record` as a row.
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
    /// A direct-mapped cache of types, indexed by OID modulo 64. The types of a composite's fields are looked
    /// up for each value, for which the syscache would be too slow.
    static RECENT: [Cell<Option<(Oid, Type)>>; 64] = const { [const { Cell::new(None) }; 64] };
}

impl Type {
    /// Looks up a type or, for a domain, its base type. Raises an error if there is no such type.
    #[inline]
    pub fn of(oid: Oid) -> Self {
        let slot = oid.to_u32() as usize % 64;
        match RECENT.with(|recent| recent[slot].get()) {
            Some((known, found)) if known == oid => found,
            _ => {
                let found = Self::look_up(oid);
                RECENT.with(|recent| recent[slot].set(Some((oid, found))));
                found
            }
        }
    }

    #[cold]
    fn look_up(oid: Oid) -> Self {
        static WATCHING: Once = Once::new();
        let forget = |_| RECENT.with(|recent| recent.iter().for_each(|slot| slot.set(None)));
        WATCHING.call_once(|| invalidation::on_change(SysCacheIdentifier::TYPEOID, forget));
        let (mut len, mut by_value) = (0, false);
        // SAFETY: these functions raise an error if there is no such type.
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

    /// Whether values are passed by value: `typbyval`.
    #[inline(always)]
    pub fn is_by_value(self) -> bool {
        self.by_value
    }

    /// Returns the size of a value in bytes, if the type has a fixed length.
    #[inline(always)]
    pub fn fixed_size(self) -> Option<usize> {
        usize::try_from(self.len).ok()
    }

    #[inline(always)]
    pub fn is_varlena(self) -> bool {
        self.len == -1
    }

    /// Returns an array's element type, by `get_element_type`. It is `None` for `anyarray`, whose element type
    /// differs from one value to the next, and for a type that is not an array.
    pub fn element(self) -> Option<Self> {
        // SAFETY: the lookup accepts any OID.
        let element = unsafe { pg!(get_element_type(self.oid)) };
        (element != Oid::INVALID).then(|| Self::of(element))
    }

    /// Returns the type and the collation of each attribute of a named composite type, and nothing for other types.
    fn fields(self) -> Vec<(Self, Oid)> {
        // SAFETY: the lookup accepts any OID.
        let columns = Table::get(unsafe { pg!(get_typ_typrelid(self.oid)) });
        let columns = columns.iter().flat_map(Table::columns);
        columns.map(|column| (column.of_type(), column.collation)).collect()
    }

    /// Returns the subtype and the collation of a range or a multirange.
    pub fn range_subtype(self) -> (Self, Oid) {
        let range = self.range_entry();
        // SAFETY: `TYPECACHE_RANGE_INFO` has filled in `rngelemtype`.
        (Self::of(unsafe { (*range.rngelemtype).type_id }), range.rng_collation)
    }

    /// Returns this type and every type inside it, at any depth, each with its collation. Each pair is listed
    /// once, although nested composites can hold a number of copies that is exponential in their depth.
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
                TypeKind::Range | TypeKind::Multirange => waiting.push(of_type.range_subtype()),
                TypeKind::Scalar | TypeKind::Enum | TypeKind::Pseudo => {}
            }
        }
        all
    }

    /// Returns the type cache entry of a range, or of a multirange's range. Panics for any other type.
    pub(crate) fn range_entry(self) -> &'static pg_sys::TypeCacheEntry {
        match self.kind {
            TypeKind::Range => self.entry(pg_sys::TYPECACHE_RANGE_INFO),
            TypeKind::Multirange => {
                // SAFETY: the lookup accepts any OID.

                Self::of(unsafe { pg!(get_multirange_range(self.oid)) }).range_entry()
            }
            _ => panic!("{self:?} is no range"),
        }
    }

    /// Returns the type's entry from `lookup_type_cache`, given `TYPECACHE_*` flags for the fields to fill in.
    pub(crate) fn entry(self, wanted: u32) -> &'static pg_sys::TypeCacheEntry {
        // SAFETY: entries of the type cache last as long as the backend.
        unsafe { &*pg!(lookup_type_cache(self.oid, wanted as i32)) }
    }

    /// Returns the type's default equality operator, which `DISTINCT` uses, if it has one.
    pub fn equality(self) -> Option<Oid> {
        Some(self.entry(pg_sys::TYPECACHE_EQ_OPR).eq_opr).filter(|&it| it != Oid::INVALID)
    }

    /// Returns the type's default `<` operator, which `ORDER BY` uses, if it has one.
    pub fn less_than(self) -> Option<Oid> {
        Some(self.entry(pg_sys::TYPECACHE_LT_OPR).lt_opr).filter(|&it| it != Oid::INVALID)
    }

    /// Returns the operator with a strategy number in the type's default B-tree operator family.
    pub(crate) fn btree_operator(self, strategy: u32) -> Oid {
        let entry = self.entry(pg_sys::TYPECACHE_BTREE_OPFAMILY);
        let (family, input) = (entry.btree_opf, entry.btree_opintype);
        // SAFETY: the lookup accepts any OIDs.
        unsafe { pg!(get_opfamily_member(family, input, input, strategy as i16)) }
    }

    /// Whether the type is a varlena whose input function is `textin` under any name, as `citext`'s is.
    pub(crate) fn is_stored_as_text(self) -> bool {
        let (mut input, mut library, mut symbol) = (Oid::INVALID, null_mut(), null_mut());
        // SAFETY: these functions raise an error if the type has been dropped, and give null or terminated strings.
        unsafe {
            pg!(getTypeInputInfo(self.oid, &mut input, &mut Oid::default()));
            pg!(fmgr_symbol(input, &mut library, &mut symbol));
            let is_textin = library.is_null() && text::owned(symbol).as_deref() == Some(c"textin");
            self.is_varlena() && is_textin
        }
    }

    /// Whether the type has a default B-tree operator class.
    pub fn has_btree_opclass(self) -> bool {
        self.entry(pg_sys::TYPECACHE_BTREE_OPFAMILY).btree_opf != Oid::INVALID
    }

    /// Whether a range or a multirange compares its bounds with its subtype's default comparison function.
    pub fn has_usual_order_of_bounds(self) -> bool {
        let usual = self.range_subtype().0.entry(pg_sys::TYPECACHE_CMP_PROC).cmp_proc;
        self.range_entry().rng_cmp_proc_finfo.fn_oid == usual
    }

    /// Returns the type's name, by `format_type_extended`. The name has a schema if `qualified` is true, or if
    /// the type is not visible in the search path.
    pub fn name(self, qualified: bool) -> CString {
        let flags = if qualified { pg_sys::FORMAT_TYPE_FORCE_QUALIFY } else { 0 };
        // SAFETY: the result is a terminated string.
        unsafe { text::owned(pg!(format_type_extended(self.oid, -1, flags as u16))) }
            .unwrap_or_default()
    }

    /// Whether this type is called `name` and is a member of `extension`, in whatever schema.
    pub fn is_of_extension(self, extension: &CStr, name: &CStr) -> bool {
        super::is_user_defined(self.oid)
            && SysCacheTuple::<pg_sys::FormData_pg_type>::find(self.oid)
                .is_some_and(|row| *text::of_name(&row.typname) == *name)
            && super::extension_of(pg_sys::TypeRelationId, self.oid).as_deref() == Some(extension)
    }
}

/// Whether a collation is deterministic, by `get_collation_isdeterministic`. `InvalidOid` counts as deterministic.
pub fn is_deterministic(collation: Oid) -> bool {
    // SAFETY: the function raises an error if there is no such collation.
    collation == Oid::INVALID || unsafe { pg!(get_collation_isdeterministic(collation)) }
}

pub fn collation_name(collation: Oid) -> CString {
    // SAFETY: the result is null or a terminated string.
    unsafe { text::owned(pg!(get_collation_name(collation))) }.unwrap_or_default()
}

pub fn type_exists(oid: Oid) -> bool {
    SysCacheTuple::<pg_sys::FormData_pg_type>::find(oid).is_some()
}

/// Whether a type is a pseudo-type, such as `anyarray` or `record`, by `get_typtype`.
pub fn is_pseudo_type(oid: Oid) -> bool {
    // SAFETY: the lookup accepts any OID.
    unsafe { pg!(get_typtype(oid)) as u8 == pg_sys::TYPTYPE_PSEUDO }
}
