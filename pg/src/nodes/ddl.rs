//! Reading the command for which an event trigger fires.

use std::ffi::CString;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, AlterTableType, Oid};

use super::{DeclaredType, cast, pointers};
use crate::backend::lock::{self, LockMode};
use crate::backend::text;
use crate::catalog::{CatalogTable, Table};
use crate::fmgr::FromValue;
use crate::{Call, Value};

/// What an `ALTER TABLE` or an `ALTER TYPE` did, as read from a `pg_ddl_command` (a `CollectedCommand`).
pub enum Alteration {
    /// `ATTACH PARTITION`, with the partition.
    Attached(Table),
    /// `DETACH PARTITION`, with the former partition.
    Detached(Table),
    /// `OWNER TO`.
    OwnerChanged,
    /// `RENAME COLUMN`.
    ColumnRenamed,
    /// `RENAME VALUE`, of an enum.
    LabelRenamed,
    Other,
}

impl FromValue<'_> for Alteration {
    fn from_value(value: Value<'_>) -> Self {
        assert_eq!(value.of_type().oid(), pg_sys::PG_DDL_COMMANDOID);
        // SAFETY: SQL can get a `pg_ddl_command` only while its command is live. `ATTACH` or
        // `DETACH PARTITION` is always the only subcommand, and its `def` is a `PartitionCmd` with a name.
        unsafe {
            let statement = (*value.datum.cast_mut_ptr::<pg_sys::CollectedCommand>()).parsetree;
            if cast::<pg_sys::RenameStmt>(statement)
                .is_some_and(|it| it.renameType == pg_sys::ObjectType::OBJECT_COLUMN)
            {
                return Self::ColumnRenamed;
            }
            if cast::<pg_sys::AlterEnumStmt>(statement).is_some_and(|it| !it.oldVal.is_null()) {
                return Self::LabelRenamed;
            }
            let commands = cast::<pg_sys::AlterTableStmt>(statement)
                .map(|it| pointers::<pg_sys::AlterTableCmd>(it.cmds));
            let commands: Vec<_> = commands.into_iter().flatten().collect();
            if commands.iter().any(|&it| (*it).subtype == AlterTableType::AT_ChangeOwner) {
                return Self::OwnerChanged;
            }
            let Some(&command) = commands.first() else { return Self::Other };
            let change = match (*command).subtype {
                AlterTableType::AT_AttachPartition => Self::Attached,
                AlterTableType::AT_DetachPartition | AlterTableType::AT_DetachPartitionFinalize => {
                    Self::Detached
                }
                _ => return Self::Other,
            };
            locked_table(&*(*(*command).def.cast::<pg_sys::PartitionCmd>()).name)
                .map_or(Self::Other, change)
        }
    }
}

/// An `ALTER COLUMN … TYPE` that is about to be run.
pub struct TypeChange {
    pub column: CString,
    pub to: DeclaredType,
    /// Whether it has a `USING` clause that does more than cast the column to its new type.
    pub computes_values: bool,
}

impl Call {
    /// Returns the table of an `ALTER TABLE` that changes the types of columns, with those changes, if this is the call
    /// of a `ddl_command_start` trigger for one. It takes no lock.
    pub fn type_changes(&self) -> Option<(Table, Vec<TypeChange>)> {
        // SAFETY: an event trigger's data has the command's raw parse tree, in which the `def` of such a subcommand is
        // a `ColumnDef`.
        unsafe {
            let data = cast::<pg_sys::EventTriggerData>(self.caller())?;
            let statement = cast::<pg_sys::AlterTableStmt>(data.parsetree)?;
            let commands: Vec<_> = pointers::<pg_sys::AlterTableCmd>(statement.cmds)
                .filter(|&it| (*it).subtype == AlterTableType::AT_AlterColumnType)
                .collect();
            commands.first()?;
            let table = Table::get(find_unlocked(statement.relation))?;
            Some((table, commands.into_iter().map(|it| TypeChange::read(&*it)).collect()))
        }
    }

    /// Returns the views that a `DROP VIEW` without `CASCADE` names, if this is the call of an event trigger for
    /// one. It locks none of them.
    pub fn views_dropped_without_cascade(&self) -> Vec<Oid> {
        // SAFETY: an event trigger's data has the command's parse tree, in which each view is a list of names.
        unsafe {
            let data = cast::<pg_sys::EventTriggerData>(self.caller());
            let statement =
                data.and_then(|it| cast::<pg_sys::DropStmt>(it.parsetree)).filter(|it| {
                    it.removeType == pg_sys::ObjectType::OBJECT_VIEW
                        && it.behavior == pg_sys::DropBehavior::DROP_RESTRICT
                });
            let find =
                |names: *mut pg_sys::List| find_unlocked(pg!(makeRangeVarFromNameList(names)));
            statement
                .into_iter()
                .flat_map(|it| pointers::<pg_sys::List>(it.objects))
                .map(find)
                .collect()
        }
    }
}

impl TypeChange {
    /// # Safety
    /// `command` must be the raw parse tree of an `AT_AlterColumnType`.
    unsafe fn read(command: &pg_sys::AlterTableCmd) -> Self {
        // SAFETY: the caller vouches for the tree. These are the look-ups of `ATPrepAlterColumnType`.
        unsafe {
            let resolve = |name: *mut pg_sys::TypeName| {
                let (mut oid, mut typmod) = (Oid::INVALID, -1);
                pg!(typenameTypeIdAndMod(null_mut(), name, &mut oid, &mut typmod));
                (oid, typmod)
            };
            let definition = command.def.cast::<pg_sys::ColumnDef>();
            let (column, target) =
                (text::owned(command.name).unwrap_or_default(), resolve((*definition).typeName));
            let collation = pg!(GetColumnDefCollation(null_mut(), definition, target.0));

            let using = (*definition).raw_default;
            let plain_cast = cast::<pg_sys::TypeCast>(using)
                .filter(|it| [target, (target.0, -1)].contains(&resolve(it.typeName)));
            let named = cast::<pg_sys::ColumnRef>(plain_cast.map_or(using, |it| it.arg))
                .and_then(|it| cast::<pg_sys::String>(pointers::<pg_sys::Node>(it.fields).last()?));
            let names_column = named.and_then(|it| text::owned(it.sval)).as_ref() == Some(&column);
            let computes_values = !using.is_null() && !names_column;
            Self { column, to: DeclaredType::new(target.0, target.1, collation), computes_values }
        }
    }
}

/// Finds a relation with `RangeVarGetRelidExtended`, without locking it. Returns `InvalidOid` if there is none.
///
/// # Safety
/// `name` must be a live `RangeVar`.
unsafe fn find_unlocked(name: *const pg_sys::RangeVar) -> Oid {
    let (no_lock, missing_ok) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the caller vouches for the name.
    unsafe { pg!(RangeVarGetRelidExtended(name, no_lock, missing_ok, None, null_mut())) }
}

/// Finds the table that the command named. An event trigger may have another role and search path than the
/// command, so this looks among the tables on which we hold `AccessExclusiveLock`, as the command leaves it.
/// If several have the name, it picks the one whose `pg_class` tuple this transaction changed last.
fn locked_table(name: &pg_sys::RangeVar) -> Option<Table> {
    // SAFETY: both fields are null or C strings.
    let (schema, name) = unsafe { (text::owned(name.schemaname), text::owned(name.relname)?) };
    let mut candidates = Vec::new();
    CatalogTable::of_catalog(pg_sys::RelationRelationId).search(&[("relname", &name)], |row| {
        candidates.extend(
            Some(row.get::<Oid>("oid")).filter(|&it| lock::is_held(it, LockMode::AccessExclusive)),
        );
        true
    });
    let tables = candidates.into_iter().filter_map(Table::get);
    let tables = tables.filter(|table| schema.as_ref().is_none_or(|it| *it == table.schema_name()));
    tables.max_by_key(Table::last_own_change)
}
