//! A roll-up as a reader of its table sees it, who wants to take some answers from its parts.

use std::rc::Rc;

use hyperbit_core::RangeSet;
use pg::MemoryContext;
use pg::catalog::{Attribute, Table};
use pg::heap::Snapshot;
use pg::nodes::{Aggref, Expr};

use super::definition::settings::{self, Dependencies, Setting, TIME_ZONE};
use super::definition::{Definition, StateColumn};
use super::record::{Rollup, trust};
use super::writing::layout::{Layout, fixed_keys};
use super::writing::part::Part;
use super::writing::pending;
use super::writing::target::Target;
use super::writing::timeline::Timeline;
use crate::error::Result;

/// A roll-up's query and parts. The expressions are simplified as the planner's are, and their table is varno 1.
pub struct OpenRollup<'m> {
    pub rollup: Rc<Rollup>,
    pub definition: Definition<'m>,
    pub layout: Layout,
    pub parts: Table,
    /// The operands of the query's WHERE.
    pub conditions: Vec<Expr<'m>>,
    pub keys: Vec<Expr<'m>>,
    pub states: Vec<StateColumn<'m>>,
    /// The time column, and the index of the key that divides it into periods.
    pub time: Option<(Attribute, usize)>,
    not_null_columns: Vec<i16>,
    timeline: Timeline<'m>,
    target: Rc<Target>,
    /// The saved settings that have other values in this session.
    other_settings: Vec<Setting>,
}

impl<'m> OpenRollup<'m> {
    /// Returns the attribute numbers of the table's columns that a roll-up reads. This is quick.
    pub fn columns_read_by(rollup: &Rollup) -> Result<Vec<i16>> {
        Ok(target_of(rollup)?.attnums.clone())
    }

    /// Reads a roll-up's query, for a planner or for a reader that has a snapshot. Its table must be locked.
    pub fn new(
        rollup: &Rc<Rollup>,
        snapshot: Option<&Snapshot>,
        memory: MemoryContext<'m>,
    ) -> Result<Self> {
        let (target, current) = (target_of(rollup)?, settings::current());
        let comparable = |expr: Expr<'m>| expr.simplified().with_varno(1);
        let state = |it: &StateColumn<'m>| StateColumn {
            aggregate: Aggref::of(comparable(it.aggregate.expr())).expect("it stays an aggregate"),
            ..*it
        };
        Ok(target.context.enter(|| {
            let definition = rollup.definition(memory)?;
            let time_key = definition.choose_time_key().map(|index| definition.group_by[index]);
            let time_key = definition.keys.iter().position(|&it| Some(it) == time_key);
            Ok(Self {
                rollup: rollup.clone(),
                layout: Layout::new(rollup, &definition)?,
                parts: rollup.parts()?,
                conditions: definition
                    .condition
                    .map_or_else(Vec::new, |it| comparable(it).conjuncts()),
                keys: definition.keys.iter().copied().map(comparable).collect(),
                states: definition.states.iter().map(state).collect(),
                time: rollup.time_column_in(&definition.table).zip(time_key),
                not_null_columns: definition.table.not_null_columns(snapshot),
                timeline: Timeline::new(rollup, &definition),
                target: target.clone(),
                other_settings: rollup
                    .settings
                    .iter()
                    .filter(|it| !current.contains(it))
                    .cloned()
                    .collect(),
                definition,
            })
        }))
    }

    /// Whether one of the roll-up's expressions has the same values in this session as it has for the roll-up.
    pub fn has_same_meaning(&self, expr: Expr<'m>) -> bool {
        self.other_settings.is_empty() || {
            let Dependencies { possible, certain, .. } = Dependencies::of_calls([expr].into_iter());
            !self
                .other_settings
                .iter()
                .any(|(name, _)| possible.contains(&&**name) || certain.contains(&&**name))
        }
    }

    /// Whether an expression is anything but a constant that has a value, or a column that is NOT NULL.
    pub fn may_be_null(&self, value: Expr<'m>) -> bool {
        value.constant().is_none()
            && value.var().is_none_or(|it| !self.not_null_columns.contains(&it.varattno))
    }

    pub fn time_zone(&self) -> Option<&[u8]> {
        self.rollup.setting(TIME_ZONE).map(|it| it.to_bytes())
    }

    /// Returns the indexes of the keys that an index of the parts begins with.
    pub fn leading_keys(&self) -> Vec<usize> {
        fixed_keys(&self.definition)
            .into_iter()
            .take(1)
            .chain(self.layout.is_indexed.as_ref().map(|it| it.1))
            .collect()
    }

    /// Returns the positions in the time column at which the parts can't stand for the table: now, or for a snapshot.
    pub fn untrusted_times(&self, snapshot: Option<&Snapshot>) -> RangeSet {
        if snapshot.is_some() && pending::has_rows_of(self.rollup.view) {
            return RangeSet::all();
        }
        trust::untrusted_times(
            &self.rollup,
            &self.definition.table.inheritance_tree(None),
            snapshot,
        )
    }

    /// Returns quals on the parts that keep every group which may have rows in a range of the time column.
    pub fn quals_around(&self, range: [i64; 2]) -> Vec<Expr<'m>> {
        let Some((index, ends)) = self.target.context.enter(|| Ok(self.timeline.keys_in(range)))
        else {
            return Vec::new();
        };
        let quals = Expr::of_column(&self.layout.keys[index], self.definition.memory)
            .between(ends.map(Option::unwrap_or_default));
        quals.into_iter().zip(ends).filter_map(|(qual, end)| end.map(|_| qual)).collect()
    }

    /// Returns a range of the time column that has all the rows of a part that has no bounds. This is slow.
    pub fn times_by_key(&self, part: &Part<'_>) -> [i64; 2] {
        self.target.context.enter(|| Ok(self.timeline.of_stored(part)))
    }
}

fn target_of(rollup: &Rollup) -> Result<Rc<Target>> {
    Target::find(rollup.id, rollup.table)?.ok_or_else(|| rollup.damaged())
}
