//! The objects that a roll-up is made of, and finding them from any one.
//!
//! There is no catalog of roll-ups. One is a view that calls the function `is_rollup`, which names the view
//! that has its query and holds its settings. Its triggers name it in their conditions.

use std::ffi::{CStr, CString};

use pg::backend::lock::{self, LockMode};
use pg::backend::{memory, settings, transaction};
use pg::catalog::{Table, Trigger, ViewRule};
use pg::fmgr::List;
use pg::nodes::{ExprKind, Select};
use pg::{MemoryContext, Oid};

use super::definition::Definition;
use crate::error::{
    ERRCODE_INSUFFICIENT_PRIVILEGE, ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
    ERRCODE_WRONG_OBJECT_TYPE, Result, SqlError,
};
use crate::extension::functions::own_function;

/// All three have one owner. Otherwise anybody could make a view that passed another's table off as its parts.
#[derive(Clone)]
pub struct Rollup {
    pub view: Table,
    /// The view that is the user's query.
    pub source: Table,
    pub parts: Table,
}

/// The triggers of any roll-ups on a table. Those that it has as a partition name no roll-up.
pub fn triggers_on(table: &Table) -> Vec<Trigger> {
    own_function(c"flush_rollups").map_or_else(Vec::new, |it| table.triggers(it.oid))
}

impl Rollup {
    pub fn all() -> Vec<Self> {
        let rules = own_function(c"is_rollup").into_iter().flat_map(|it| ViewRule::calling(it.oid));
        rules.filter_map(|rule| Self::of_rule(&rule)).collect()
    }

    pub fn find(view: Oid) -> Option<Self> {
        let (rule, marker) = (ViewRule::of(view)?, own_function(c"is_rollup")?);
        rule.functions().contains(&marker.oid).then(|| Self::of_rule(&rule))?
    }

    fn of_rule(rule: &ViewRule) -> Option<Self> {
        let (view, relations) = (Table::get(rule.view)?, rule.relations());
        let own = |is_wanted: fn(&Table) -> bool| {
            relations.iter().find(|it| is_wanted(it) && it.owner == view.owner).cloned()
        };
        Some(Self { source: own(Table::is_view)?, parts: own(Table::is_table)?, view })
    }

    /// Those that a table's rows go into.
    pub fn fed_by(table: &Table) -> Vec<Self> {
        let lineage = std::iter::successors(Some(table.clone()), |it| it.parents().pop());
        lineage.flat_map(|it| Self::of_table(&it)).collect()
    }

    /// Those whose query names a table. Anybody's trigger may name a roll-up, so that proves nothing.
    pub fn of_table(table: &Table) -> Vec<Self> {
        let mut named: Vec<_> = triggers_on(table).iter().flat_map(Trigger::relations).collect();
        named.sort_by_key(|it| it.to_u32());
        named.dedup();
        let rollups = named.into_iter().filter_map(Self::find);
        rollups.filter(|it| it.table().is_some_and(|it| it.oid == table.oid)).collect()
    }

    /// One that the user names, and owns.
    pub fn of_user(view: Oid) -> Result<Self> {
        let rollup = Self::find(view).ok_or_else(|| {
            let name =
                Table::get(view).map_or_else(|| view.to_u32().to_string(), |it| it.to_string());
            SqlError::new(ERRCODE_WRONG_OBJECT_TYPE, format!("{name} is not a roll-up"))
                .hint("The view hyperbit_rollups lists them.")
        })?;
        if !rollup.view.is_owned_by_user() {
            let message = format!("must be owner of roll-up {}", rollup.view);
            return Err(SqlError::new(ERRCODE_INSUFFICIENT_PRIVILEGE, message));
        }
        Ok(rollup)
    }

    pub fn damaged(&self) -> SqlError {
        SqlError::new(
            ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE,
            format!("roll-up {} has been damaged", self.view),
        )
        .hint("Copy its rows if you need them, and then drop it and create it again.")
    }

    pub fn definition<'m>(&self, memory: MemoryContext<'m>) -> Result<Definition<'m>> {
        Definition::of(Select::of_view(self.source.oid, memory).ok_or_else(|| self.damaged())?)
    }

    /// The table that it counts. Finding that runs none of its owner's code.
    pub fn table(&self) -> Option<Table> {
        memory::scratch(|memory| {
            Table::get(Select::of_view(self.source.oid, memory)?.simple().ok()?.relation)
        })
    }

    pub fn triggers(&self, table: &Table) -> Vec<Trigger> {
        let mut triggers = triggers_on(table);
        triggers.retain(|trigger| trigger.relations().contains(&self.view.oid));
        triggers
    }

    pub fn context(&self) -> Result<Context> {
        let written: Option<List<Vec<u8>>> = memory::scratch(|memory| {
            let (_, subqueries) =
                Select::of_view(self.view.oid, memory)?.query().quals_and_subqueries();
            let (conditions, _) = subqueries.first()?.quals_and_subqueries();
            let ExprKind::Call(call) = conditions.first()?.kind() else { return None };
            Some(call.arguments.get(1)?.constant_of(&[pg::builtin::TEXTARRAYOID])?.get())
        });
        let written = written.ok_or_else(|| self.damaged())?;
        let split = |text: &Vec<u8>| {
            let (name, value) = text.split_at(text.iter().position(|&byte| byte == b'=')?);
            Some((CString::new(name).ok()?, CString::new(&value[1..]).ok()?))
        };
        Ok(Context {
            owner: self.view.owner,
            settings: written.0.iter().filter_map(split).collect(),
        })
    }

    /// Whoever changes a part that exists holds this lock, and a rebuild takes one that excludes it. It is on
    /// the source, which nobody else locks so, and nobody who only adds parts needs it.
    pub fn try_lock_for_folding(&self) -> bool {
        lock::try_relation(self.source.oid, LockMode::RowExclusive)
    }
}

/// As whom, and with which settings, a roll-up's query is evaluated.
pub struct Context {
    owner: Oid,
    settings: Vec<(CString, CString)>,
}

impl Context {
    pub fn setting(&self, name: &CStr) -> Option<&CStr> {
        self.settings.iter().find(|it| *it.0 == *name).map(|it| &*it.1)
    }

    pub fn enter<R>(&self, work: impl FnOnce() -> R) -> R {
        let all = self.settings.iter().map(|(name, value)| (&**name, &**value));
        let changes: Vec<_> = all.filter(|(name, value)| !settings::has(name, value)).collect();
        transaction::as_role_with(self.owner, &changes, work)
    }
}
