//! The record of one roll-up.

use std::ffi::CStr;
use std::fmt;

use pg::backend::transaction;
use pg::catalog::{Attribute, Table, has_privileges_of};
use pg::nodes::{Select, SimpleSelect};
use pg::{MemoryContext, Oid};

use crate::error::{
    ERRCODE_FEATURE_NOT_SUPPORTED, ERRCODE_INSUFFICIENT_PRIVILEGE,
    ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, Result, SqlError,
};
use crate::rollups::definition::Definition;
use crate::rollups::definition::settings::Setting;

/// The version of a roll-up's objects.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// The triggers name the view, and the parts have only counts, keys and states. Release 0.3.0 made these, and
    /// so do we in a database that is still at that version.
    One,
    /// The triggers have a number instead, and the parts have more columns and a trigger of their own.
    Two,
    /// A later release made it.
    Later(i16),
}

impl Format {
    pub fn of(number: i16) -> Self {
        match number {
            1 => Self::One,
            2 => Self::Two,
            _ => Self::Later(number),
        }
    }

    pub fn number(self) -> i16 {
        match self {
            Self::One => 1,
            Self::Two => 2,
            Self::Later(number) => number,
        }
    }
}

/// A roll-up's objects and settings. The view, the source and the parts have one owner.
#[derive(Clone)]
pub struct Rollup {
    pub format: Format,
    /// The first argument of its triggers' conditions: a random number, or in format 1 the OID of the view. A trigger
    /// with a number still restores where the view is left out of the dump, and then does nothing.
    pub id: i64,
    pub view: Oid,
    /// The view that has the user's query.
    pub source: Oid,
    pub parts: Oid,
    /// The table whose rows it counts.
    pub table: Oid,
    /// The attribute numbers of the parts' columns, in the order in which `Layout` reads them.
    pub columns: Vec<i16>,
    /// The attribute number of the table's column by whose ranges the marks are kept.
    pub time_column: Option<i16>,
    pub settings: Vec<Setting>,
    /// Whether the view reads the parts, and so keeps the rows that the table loses. Otherwise the view is the query
    /// itself, and the parts serve only the planner.
    pub keeps_history: bool,
    /// Whether the parts end with the states of [`Definition::counting_values`].
    pub counts_values: bool,
}

impl Rollup {
    /// Returns an id for format 2. It has 48 bits, and is greater than any OID.
    pub fn new_id() -> i64 {
        (pg::backend::random_bits() >> 17 | 1 << 47) as i64
    }

    pub fn view(&self) -> Result<Table> {
        Table::get(self.view).ok_or_else(|| self.damaged())
    }

    pub fn parts(&self) -> Result<Table> {
        Table::get(self.parts).ok_or_else(|| self.damaged())
    }

    pub fn table(&self) -> Result<Table> {
        Table::get(self.table).ok_or_else(|| self.damaged())
    }

    /// Returns the relations that the roll-up is made of.
    pub fn relations(&self) -> [Oid; 3] {
        [self.view, self.source, self.parts]
    }

    /// Returns the time column of the table or of one of its partitions, where it may have another number.
    pub fn time_column_in(&self, member: &Table) -> Option<Attribute> {
        member.column_named(Table::get(self.table)?.column(self.time_column?)?.name.as_bytes())
    }

    pub fn setting(&self, name: &CStr) -> Option<&CStr> {
        self.settings.iter().find(|it| *it.0 == *name).map(|it| &*it.1)
    }

    /// Reads the user's query. This runs none of the owner's code.
    pub fn query<'m>(&self, memory: MemoryContext<'m>) -> Result<SimpleSelect<'m>> {
        self.select(memory)?.simple().map_err(|_| self.damaged())
    }

    /// Reads the user's query and takes it apart. This folds constants, so it must be done as the owner.
    pub fn definition<'m>(&self, memory: MemoryContext<'m>) -> Result<Definition<'m>> {
        let definition = Definition::of(self.select(memory)?)?;
        Ok(if self.counts_values { definition.counting_values() } else { definition })
    }

    fn select<'m>(&self, memory: MemoryContext<'m>) -> Result<Select<'m>> {
        if let Format::Later(number) = self.format {
            let message =
                format!("{self} has format {number}, which is from a later release of hyperbit");
            return Err(
                SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message).hint("Install that release.")
            );
        }
        Select::of_view(self.source, memory).ok_or_else(|| self.damaged())
    }

    /// Whether the roll-up's owner has the privileges of the table's owner. Anybody else could use the roll-up to
    /// read the table's new rows, or to stop its writers. In format 1, the right to read the table is enough.
    pub fn is_entitled(&self) -> bool {
        let (Ok(Table { owner, .. }), Ok(table)) = (self.view(), self.table()) else {
            return false;
        };
        let may_read = || table.may_be_selected_by_user() && table.shows_statistics_of([]);
        has_privileges_of(owner, table.owner)
            || self.format == Format::One && transaction::as_role(owner, may_read)
    }

    pub fn check_entitled(&self) -> Result<()> {
        if self.is_entitled() {
            return Ok(());
        }
        let message = format!("permission denied for table {}", self.table()?);
        Err(SqlError::new(ERRCODE_INSUFFICIENT_PRIVILEGE, message)
            .detail(format!("The owner of {self} does not own that table."))
            .hint("Give the roll-up to the table's owner, with ALTER VIEW."))
    }

    pub fn damaged(&self) -> SqlError {
        SqlError::new(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, format!("{self} has been damaged"))
            .hint("Copy its rows if you need them, and then drop it and create it again.")
    }
}

/// Writes `roll-up "name"`.
impl fmt::Display for Rollup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Table::get(self.view) {
            Some(view) => write!(f, "roll-up {view}"),
            None => write!(f, "roll-up {}", self.view.to_u32()),
        }
    }
}
