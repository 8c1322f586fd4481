//! What a command that an event trigger is told of has done to a table.

use pgrx::pg_sys::{self, AlterTableType, Oid};

use super::{cast, pointers};
use crate::Value;
use crate::backend::lock::{self, LockMode};
use crate::backend::text;
use crate::catalog::{CatalogTable, Table};
use crate::fmgr::FromValue;

/// Read from a `pg_ddl_command`.
pub enum Alteration {
    Attached(Table),
    Detached(Table),
    /// It has a new owner.
    OwnerChanged,
    Other,
}

impl FromValue<'_> for Alteration {
    fn from_value(value: Value<'_>) -> Self {
        assert_eq!(value.of_type().oid(), pg_sys::PG_DDL_COMMANDOID);
        // SAFETY: SQL can get such a value only while its command is live. A subcommand that attaches or
        // detaches stands alone, and has the name of a relation.
        unsafe {
            let statement = (*value.datum.cast_mut_ptr::<pg_sys::CollectedCommand>()).parsetree;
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

/// An event trigger may have another role and search path than its command, but the command has locked
/// the table that it names. If several have that name, it is the one that has changed last.
fn locked_table(name: &pg_sys::RangeVar) -> Option<Table> {
    // SAFETY: each is null or a terminated string.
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
