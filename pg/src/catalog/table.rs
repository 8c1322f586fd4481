//! Tables and their columns.

use std::ffi::CString;
use std::fmt;

use pgrx::pg_sys::{self, Oid};

use super::cache::PgPartitionedTable;
use super::{CatalogTable, Relation, SysCacheTuple, Type, has_privileges_of};
use crate::backend::lock::{LockMode, ReadLocks};
use crate::backend::{text, transaction};
use crate::fmgr::List;
use crate::heap::Snapshot;
use crate::nodes;

bind!(
    fn find_all_inheritors(
        parent: Oid,
        lock: i32,
        parents: *mut *mut pg_sys::List,
    ) -> *mut pg_sys::List;
);

/// Returns the sum of `relpages` over the database's relations, or `None` if there are more than `most` relations.
pub fn database_pages(most: usize) -> Option<f64> {
    let (mut relations, mut pages) = (0, 0.0);
    CatalogTable::of_catalog(pg_sys::RelationRelationId).search(&[], |row| {
        relations += 1;
        pages += f64::from(row.get::<i32>("relpages").max(0));
        relations <= most
    });
    (relations <= most).then_some(pages)
}

/// A row of `pg_class`.
#[derive(Clone)]
pub struct Table {
    pub oid: Oid,
    pub name: CString,
    /// Changes when the table is truncated or rewritten.
    pub relfilenode: Oid,
    pub owner: Oid,
    pub is_partition: bool,
    pub schema: Oid,
    /// `relrowsecurity`: whether row-level security is enabled.
    pub has_row_security: bool,
    /// Whether the table has a CHECK constraint.
    pub has_checks: bool,
    /// `relhastriggers`: whether the table has, or once had, a trigger.
    pub has_triggers: bool,
    relam: Oid,
    relkind: u8,
    relpersistence: u8,
    is_shared: bool,
    relhassubclass: bool,
    relnatts: i16,
    reltuples: f32,
}

/// A row of `pg_attribute`.
#[derive(Clone)]
pub struct Attribute {
    pub attnum: i16,
    pub name: CString,
    pub type_oid: Oid,
    pub collation: Oid,
    /// Whether this is a virtual generated column.
    pub is_virtual: bool,
    pub is_not_null: bool,
}

impl Table {
    pub fn get(oid: Oid) -> Option<Self> {
        let class = SysCacheTuple::<pg_sys::FormData_pg_class>::find(oid)?;
        Some(Self {
            oid,
            name: text::of_name(&class.relname),
            relfilenode: class.relfilenode,
            schema: class.relnamespace,
            owner: class.relowner,
            is_partition: class.relispartition,
            has_row_security: class.relrowsecurity,
            has_checks: class.relchecks > 0,
            has_triggers: class.relhastriggers,
            relam: class.relam,
            relkind: class.relkind as u8,
            relpersistence: class.relpersistence as u8,
            is_shared: class.relisshared,
            relhassubclass: class.relhassubclass,
            relnatts: class.relnatts,
            reltuples: class.reltuples,
        })
    }

    pub(crate) fn open(&self) -> Relation {
        Relation::open(self.oid, LockMode::AccessShare).expect("the table is locked")
    }

    pub fn schema_name(&self) -> CString {
        super::names::schema_name(self.schema)
    }

    pub fn is_partitioned(&self) -> bool {
        self.relkind == pg_sys::RELKIND_PARTITIONED_TABLE
    }

    /// Whether the table is partitioned by hash or by list, so that new rows go to all its partitions at once.
    pub fn is_hash_or_list_partitioned(&self) -> bool {
        SysCacheTuple::<PgPartitionedTable>::find(self.oid)
            .is_some_and(|row| b"hl".contains(&row.partstrat))
    }

    pub fn is_foreign(&self) -> bool {
        self.relkind == pg_sys::RELKIND_FOREIGN_TABLE
    }

    /// Whether this is a foreign table whose wrapper has `GetForeignUpperPaths`, and so may push aggregation down.
    pub fn can_aggregate_remotely(&self) -> bool {
        // SAFETY: the function raises an error if the table's wrapper has no handler, as planning would.
        self.is_foreign()
            && unsafe { (*pg!(GetFdwRoutineByRelId(self.oid))).GetForeignUpperPaths.is_some() }
    }

    /// Whether the relation is a plain or a partitioned table.
    pub fn is_table(&self) -> bool {
        self.is_partitioned() || self.relkind == pg_sys::RELKIND_RELATION
    }

    /// Whether the relation is a plain table whose access method is `heap`.
    pub fn is_heap(&self) -> bool {
        self.relkind == pg_sys::RELKIND_RELATION && self.relam == pg_sys::HEAP_TABLE_AM_OID
    }

    pub fn is_temporary(&self) -> bool {
        self.relpersistence == pg_sys::RELPERSISTENCE_TEMP
    }

    pub fn is_unlogged(&self) -> bool {
        self.relpersistence == pg_sys::RELPERSISTENCE_UNLOGGED
    }

    pub fn is_view(&self) -> bool {
        self.relkind == pg_sys::RELKIND_VIEW
    }

    /// Whether the relation is of a kind that ANALYZE accepts.
    pub fn can_be_analyzed(&self) -> bool {
        self.is_table() || self.is_foreign() || self.relkind == pg_sys::RELKIND_MATVIEW
    }

    /// Whether this session can read the table's storage. It can't for another session's temporary table, nor
    /// for an unlogged table on a standby.
    pub fn has_accessible_storage(&self) -> bool {
        match self.relpersistence {
            // SAFETY: the lookup accepts any OID.
            pg_sys::RELPERSISTENCE_TEMP => unsafe { pg!(isTempNamespace(self.schema)) },
            pg_sys::RELPERSISTENCE_UNLOGGED => {
                self.is_partitioned() || !transaction::recovery_in_progress()
            }
            _ => true,
        }
    }

    /// Whether the current user has the privileges of the table's owner, by `has_privs_of_role`.
    pub fn is_owned_by_user(&self) -> bool {
        has_privileges_of(transaction::current_user(), self.owner)
    }

    /// Whether ANALYZE would accept the current user: one who owns the table, or owns the database unless the
    /// table is shared, or from PostgreSQL 17 has MAINTAIN on the table.
    pub fn may_be_analyzed_by_user(&self) -> bool {
        #[cfg(any(feature = "pg17", feature = "pg18"))]
        if self.has_privilege(pg_sys::ACL_MAINTAIN) {
            return true;
        }
        let database_owner = pg_sys::ROLE_PG_DATABASE_OWNER.into();
        self.is_owned_by_user()
            || !self.is_shared && has_privileges_of(transaction::current_user(), database_owner)
    }

    fn has_privilege(&self, privilege: u32) -> bool {
        // SAFETY: given an `is_missing` flag, the function raises no error if the table has been dropped.
        let result = unsafe {
            let (user, privilege) = (pg!(GetUserId()), privilege as pg_sys::AclMode);
            pg!(pg_class_aclcheck_ext(self.oid, user, privilege, &mut false))
        };
        result == pg_sys::AclResult::ACLCHECK_OK
    }

    pub fn may_be_selected_by_user(&self) -> bool {
        self.has_privilege(pg_sys::ACL_SELECT)
    }

    /// Returns the relation's `reloptions`, each as `name=value`.
    pub fn options(&self) -> Vec<CString> {
        let class = SysCacheTuple::<pg_sys::FormData_pg_class>::find(self.oid);
        let options =
            class.and_then(|it| it.with_row(|row| row.nullable::<List<CString>>("reloptions")));
        options.map_or_else(Vec::new, |list| list.0)
    }

    /// Returns the cmin of the table's `pg_class` tuple, if this transaction wrote the tuple.
    pub(crate) fn last_own_change(&self) -> Option<pg_sys::CommandId> {
        let row = SysCacheTuple::<pg_sys::FormData_pg_class>::find(self.oid)?;
        // SAFETY: the tuple is pinned, and its cmin is read only if this transaction inserted it.
        unsafe {
            let header = (*row.raw()).t_data;
            let is_own = pg!(TransactionIdIsCurrentTransactionId((*header).t_choice.t_heap.t_xmin));
            is_own.then(|| pg!(HeapTupleHeaderGetCmin(header)))
        }
    }

    /// Whether `pg_stats` would show the current user these columns: the user may select them, and row-level
    /// security is not in force.
    pub fn shows_statistics_of(&self, columns: impl IntoIterator<Item = i16>) -> bool {
        let (select, ok) = (pg_sys::ACL_SELECT as pg_sys::AclMode, pg_sys::AclResult::ACLCHECK_OK);
        // SAFETY: none of these checks raises an error if the table or the column has been dropped.
        unsafe {
            let user = pg!(GetUserId());
            let grants =
                |it| pg!(pg_attribute_aclcheck_ext(self.oid, it, user, select, &mut false));
            (self.has_privilege(pg_sys::ACL_SELECT)
                || columns.into_iter().all(|it| grants(it) == ok))
                && pg!(check_enable_rls(self.oid, Oid::INVALID, true))
                    != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32
        }
    }

    /// Invalidates the table's relcache entry and cached plans, with `CacheInvalidateRelcacheByRelid`. This
    /// session sees the invalidation at once, and the others at commit.
    pub fn invalidate(&self) {
        // SAFETY: the function raises an error if the table has been dropped.
        unsafe {
            pg!(CacheInvalidateRelcacheByRelid(self.oid));
            pg!(CommandCounterIncrement());
        }
    }

    /// Whether the table had been created when a snapshot was taken.
    pub fn is_seen_by(&self, snapshot: &Snapshot) -> bool {
        let pg_class = CatalogTable::of_catalog(pg_sys::RelationRelationId);
        !pg_class.rows_seen_by(Some(snapshot), Some(self.oid), |_| ()).is_empty()
    }

    /// Whether a snapshot sees the table with the file that it has now. If not, a TRUNCATE or a rewrite may have taken
    /// rows that the snapshot should see.
    pub fn has_file_seen_by(&self, snapshot: &Snapshot) -> bool {
        let pg_class = CatalogTable::of_catalog(pg_sys::RelationRelationId);
        pg_class.rows_seen_by(Some(snapshot), Some(self.oid), |row| row.get::<Oid>("relfilenode"))
            == [self.relfilenode]
    }

    /// Returns the attribute numbers of the columns that have no NULL by a valid constraint: now, or for a snapshot.
    pub fn not_null_columns(&self, snapshot: Option<&Snapshot>) -> Vec<i16> {
        let mut columns: Vec<_> =
            self.columns().filter(|it| it.is_not_null).map(|it| it.attnum).collect();
        #[cfg(feature = "pg18")]
        {
            let relation = self.open();
            // SAFETY: the descriptor is pinned, and has a compact attribute for each column.
            let nullability = |attnum: i16| unsafe {
                (*(*(*relation.raw()).rd_att).compact_attrs.as_ptr().add(attnum as usize - 1))
                    .attnullability
            };
            columns.retain(|&it| nullability(it) as u8 == pg_sys::ATTNULLABLE_VALID);
        }
        if snapshot.is_some() && !columns.is_empty() {
            let pg_attribute = CatalogTable::of_catalog(pg_sys::AttributeRelationId);
            let seen = pg_attribute.rows_seen_by(snapshot, Some(self.oid), |row| {
                (row.get("attnum"), row.get("attnotnull"))
            });
            columns.retain(|&it| seen.contains(&(it, true)));
        }
        columns
    }

    /// Returns the column with an attribute number, or `None` if it is missing, dropped or a system column.
    pub fn column(&self, attnum: i16) -> Option<Attribute> {
        let attribute = SysCacheTuple::<pg_sys::FormData_pg_attribute>::find((self.oid, attnum))?;
        (attnum > 0 && !attribute.attisdropped).then(|| Attribute {
            attnum,
            name: text::of_name(&attribute.attname),
            type_oid: attribute.atttypid,
            collation: attribute.attcollation,
            is_virtual: attribute.attgenerated as u8 == b'v',
            is_not_null: attribute.attnotnull,
        })
    }

    pub fn columns(&self) -> impl Iterator<Item = Attribute> {
        (1..=self.relnatts).filter_map(|attnum| self.column(attnum))
    }

    pub fn column_named(&self, name: &[u8]) -> Option<Attribute> {
        self.columns().find(|column| column.name.as_bytes() == name)
    }

    /// Returns this table, first, and its partitions or children at any level, by `find_all_inheritors`. Other
    /// sessions' temporary tables are left out. If `mode` is given, every table but this one is locked in that
    /// mode.
    pub fn inheritance_tree(&self, mode: Option<LockMode>) -> Vec<Self> {
        let mode = mode.map_or(pg_sys::NoLock as i32, |mode| mode as i32);
        // SAFETY: the result is a list of OIDs.
        let oids =
            unsafe { nodes::oids(find_all_inheritors(self.oid, mode, std::ptr::null_mut())) };
        oids.into_iter()
            .filter_map(Self::get)
            .filter(|table| {
                table.oid == self.oid || !table.is_temporary() || table.has_accessible_storage()
            })
            .collect()
    }

    /// Whether this table and its descendants number more than `limit`. The search stops as soon as they do.
    pub fn tree_exceeds(&self, limit: usize) -> bool {
        limit == 0 || self.descendants(limit - 1).is_none()
    }

    /// Returns the table's partitions or children at any level, or `None` if there are more than `most`. This
    /// locks none of them, and skips any that is dropped meanwhile.
    pub fn descendants(&self, most: usize) -> Option<Vec<Self>> {
        let (mut found, mut parents) = (Vec::new(), vec![self.clone()]);
        while let Some(parent) = parents.pop() {
            if parent.relhassubclass {
                let children = parent.children((most - found.len()).saturating_add(1));
                if found.len() + children.len() > most {
                    return None;
                }
                let children: Vec<_> = children.into_iter().filter_map(Self::get).collect();
                found.extend_from_slice(&children);
                parents.extend(children);
            }
        }
        Some(found)
    }

    /// Returns up to `most` of the table's direct children, from `pg_inherits`.
    fn children(&self, most: usize) -> Vec<Oid> {
        const PG_INHERITS: Oid = Oid::from_u32(2611);
        let mut children = Vec::new();
        CatalogTable::of_catalog(PG_INHERITS).search(&[("inhparent", &self.oid)], |row| {
            children.push(row.get("inhrelid"));
            children.len() < most
        });
        children
    }

    /// Returns the planner's estimate of the rows in this table alone, by `estimate_rel_size`. It falls back on
    /// `reltuples` rather than wait for a lock.
    pub fn estimated_rows(&self) -> f64 {
        if self.is_partitioned() {
            return 0.0;
        }
        let (mut pages, mut rows, mut visible) = (0, f64::from(self.reltuples), 0.0);
        let mut locks = ReadLocks::default();
        if self.has_accessible_storage()
            && locks.try_add(self.oid).is_some()
            && let Some(table) = Relation::open(self.oid, LockMode::AccessShare)
        {
            let widths = std::ptr::null_mut();
            // SAFETY: the table is open, and this session can read its storage.
            unsafe {
                pg!(estimate_rel_size(table.raw(), widths, &mut pages, &mut rows, &mut visible))
            };
        }
        rows.max(0.0)
    }
}

impl Attribute {
    pub fn of_type(&self) -> Type {
        Type::of(self.type_oid)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", text::display(self.name.as_bytes()))
    }
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", text::display(self.name.as_bytes()))
    }
}
