//! What a session has found out about the roll-ups that it writes to.
//!
//! Finding that takes far longer than a small statement does. So it is kept until something changes that the roll-up
//! depends on, and no longer for any change to the catalogs.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use foldhash::HashSet;
use pg::backend::{invalidation, memory};
use pg::catalog::Table;
use pg::{Oid, Type};

use super::context::Context;
use crate::buckets::Bucket;
use crate::error::Result;
use crate::rollups::definition::settings::Dependencies;
use crate::rollups::record::{Rollup, catalog};

/// A roll-up, as its table's writers need it. Making one runs none of its owner's code.
pub struct Target {
    pub rollup: Rc<Rollup>,
    /// The attribute numbers and the types of the columns that its triggers pass.
    pub attnums: Vec<i16>,
    pub types: Vec<Type>,
    pub time: Option<TimeColumn>,
    pub is_entitled: bool,
    pub context: Context,
    /// The tables that are known to be the roll-up's table, or its partitions.
    members: RefCell<HashSet<Oid>>,
    has_users_functions: bool,
    has_users_types: bool,
    made_after: Changes,
}

/// A roll-up's time column.
#[derive(Clone, Copy)]
pub struct TimeColumn {
    /// Its index among the columns that the triggers pass.
    pub index: usize,
    /// About the width of a bucket, in the column's units.
    pub width: u64,
}

/// How many invalidations of each kind the session has received.
#[derive(Clone, Copy, Default)]
struct Changes {
    /// Those of any role, and of the relations in `WATCHED`.
    of_rollups: u64,
    of_functions: u64,
    of_types: u64,
}

thread_local! {
    static TARGETS: RefCell<Vec<Rc<Target>>> = RefCell::default();
    /// The tables, views and parts of all the roll-ups that have been targets.
    static WATCHED: RefCell<HashSet<Oid>> = RefCell::default();
    static CHANGES: Cell<Changes> = Cell::default();
}

pub fn install() {
    fn count(counter: impl FnOnce(&mut Changes) -> &mut u64) {
        let mut changes = CHANGES.get();
        *counter(&mut changes) += 1;
        CHANGES.set(changes);
    }
    invalidation::on_relation_change(|relation| {
        match relation.is_none_or(|it| WATCHED.with_borrow(|all| all.contains(&it))) {
            true => count(|it| &mut it.of_rollups),
            // The relation may be a row type.
            false => count(|it| &mut it.of_types),
        }
    });
    invalidation::on_role_change(|_| count(|it| &mut it.of_rollups));
    invalidation::on_code_change(|_| count(|it| &mut it.of_functions));
    invalidation::on_type_change(|_| count(|it| &mut it.of_types));
}

fn changes() -> Changes {
    let changes = CHANGES.get();
    Changes { of_rollups: changes.of_rollups + catalog::changes(), ..changes }
}

impl Target {
    /// Returns the roll-up that has this id and counts the rows of `table`, if there is one.
    pub fn find(id: i64, table: Oid) -> Result<Option<Rc<Self>>> {
        let known = TARGETS.with_borrow_mut(|targets| {
            targets.retain(|it| it.is_current());
            targets
                .iter()
                .find(|it| it.rollup.id == id && it.members.borrow().contains(&table))
                .cloned()
        });
        if known.is_some() {
            return Ok(known);
        }
        let lineage = Table::get(table).into_iter().flat_map(Table::lineage);
        let lineage: Vec<_> = lineage.map(|it| it.oid).collect();
        let is_wanted = |rollup: &Rollup| rollup.id == id && lineage.contains(&rollup.table);
        let target = match TARGETS
            .with_borrow(|targets| targets.iter().find(|it| is_wanted(&it.rollup)).cloned())
        {
            Some(target) => target,
            None => {
                let made_after = changes();
                let Some(rollup) = Rollup::find(is_wanted) else { return Ok(None) };
                let target = match Self::new(rollup.clone(), made_after) {
                    // Anybody can declare a roll-up for triggers that have none, but must not fail the writers.
                    Err(_) if !rollup.is_entitled() => return Ok(None),
                    target => Rc::new(target?),
                };
                TARGETS.with_borrow_mut(|targets| targets.push(target.clone()));
                target
            }
        };
        target.members.borrow_mut().insert(table);
        Ok(Some(target))
    }

    fn new(rollup: Rc<Rollup>, made_after: Changes) -> Result<Self> {
        WATCHED.with_borrow_mut(|all| {
            all.extend(rollup.relations().into_iter().chain([rollup.table]))
        });
        memory::scratch(|memory| {
            let (query, table) = (rollup.query(memory)?, rollup.table()?);
            let (attnums, dependencies) = (query.attnums(), Dependencies::of(&query));
            let types: Option<_> =
                attnums.iter().map(|&it| Some(table.column(it)?.of_type())).collect();
            let buckets = query.keys.iter().filter_map(|&key| Bucket::of(key));
            let widths =
                buckets.filter(|it| it.column.var().map(|it| it.varattno) == rollup.time_column);
            let width = widths.filter_map(|it| it.width()).reduce(f64::min).unwrap_or(1.0) as u64;
            let time_index = attnums.iter().position(|&it| Some(it) == rollup.time_column);
            Ok(Self {
                attnums,
                types: types.ok_or_else(|| rollup.damaged())?,
                time: time_index.map(|index| TimeColumn { index, width }),
                is_entitled: rollup.is_entitled(),
                context: Context::new(&rollup, &dependencies)?,
                members: RefCell::default(),
                has_users_functions: !dependencies.users_functions.is_empty(),
                has_users_types: dependencies.has_users_types,
                made_after,
                rollup: rollup.clone(),
            })
        })
    }

    /// Whether nothing has changed that the target, or a builder for it, depends on.
    pub fn is_current(&self) -> bool {
        let (then, now) = (self.made_after, changes());
        then.of_rollups == now.of_rollups
            && (then.of_functions == now.of_functions
                || !self.has_users_functions && !self.has_users_types)
            && (then.of_types == now.of_types || !self.has_users_types)
    }
}
