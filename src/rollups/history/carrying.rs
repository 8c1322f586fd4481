//! Carrying a roll-up's history over to a new query.
//!
//! A new column takes its history from the old column of the same name. Failing that, it takes it from the same
//! expression under another name, and otherwise it is NULL. A key that the old keys determine is computed from them.

use std::ffi::CString;

use pg::backend::text;
use pg::catalog::Attribute;
use pg::executor::CompiledExpr;
use pg::nodes::{Aggref, Expr};
use pg::{MemoryContext, Value};

use super::conversions::{hash_alike, keeps_values};
use super::mapping::Mapping;
use crate::buckets::{Bucket, NULL_POSITION};
use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::rollups::definition::{
    AggregateCall, AggregateKind, Definition, MergeRule, Stored, aggregates_in, column_of,
    has_aggregate,
};
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::part::{Part, hash_of, is_same};

/// A roll-up under one query.
#[derive(Clone, Copy)]
pub struct Version<'a, 'm> {
    pub table: &'a PartsTable<'m>,
    pub definition: &'a Definition<'m>,
    /// The names of the view's columns.
    pub names: &'a [CString],
}

/// Turns the parts of an old query into parts of a new one.
pub struct Carrier<'a, 'm> {
    old: Version<'a, 'm>,
    new: Version<'a, 'm>,
    mapping: Mapping<'m>,
    /// The index and the expression of each new key that is a period of the old time column, and no shorter.
    periods: Vec<(usize, CompiledExpr<'m>)>,
    /// Whether each new state has any history.
    is_carried: Vec<bool>,
    /// Whether a part's bounds still agree with its time key.
    keeps_bounds: bool,
}

impl<'m> Version<'_, 'm> {
    fn outputs(&self) -> impl Iterator<Item = (&CString, Expr<'m>)> {
        self.names.iter().zip(self.definition.outputs.iter().map(|it| it.1))
    }

    fn named(&self, name: &CString) -> Option<Expr<'m>> {
        self.outputs().find(|it| it.0 == name).map(|it| it.1)
    }

    fn time_key(&self) -> Option<Expr<'m>> {
        self.table.rollup.time_column?;
        self.definition.choose_time_key().map(|index| self.definition.group_by[index])
    }

    /// Rewrites an expression of the table as one of the parts, if the keys are enough to compute it.
    fn computed_from_keys(&self, expr: Expr<'m>) -> Option<Expr<'m>> {
        let mut is_determined = !has_aggregate(expr);
        expr.walk(|node| {
            let is_key = self.definition.keys.contains(&node);
            is_determined &= is_key || column_of(node).is_none();
            !is_key
        });
        let stored = |stored, _| match stored {
            Stored::Key(index) => self.column(&self.table.layout.keys[index]),
            Stored::Aggregate(_) => unreachable!("there is no aggregate"),
        };
        is_determined.then(|| self.definition.in_terms_of(expr, stored))
    }

    fn column(&self, column: &Attribute) -> Expr<'m> {
        Expr::of_column(column, self.definition.memory)
    }

    fn refusal(&self, name: &CString, detail: &str) -> SqlError {
        let name = text::display(name.as_bytes());
        let message =
            format!("cannot carry over the history of column \"{name}\" of {}", self.table.rollup);
        SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, message)
            .detail(detail)
            .hint("Keep the old column, and add the new one under another name. That is then NULL in the history.")
    }

    /// Returns the name of the first column that has an expression in it.
    fn name_of(&self, expr: Expr<'m>) -> CString {
        let bare = self.outputs().find(|it| it.1 == expr);
        let found = bare.or_else(|| self.outputs().find(|it| it.1.any(|node| node == expr)));
        found.map_or_else(|| expr.deparse(&self.definition.table), |it| it.0.clone())
    }
}

/// Where a new key's history comes from.
enum KeySource<'m> {
    Unknown,
    /// This expression of the old parts is known to give the key's value.
    Computed(Expr<'m>),
    /// This one gives the value of the old column that has the key's name.
    Named(Expr<'m>),
    /// The key is evaluated at the times that each part has.
    Period,
}

fn key_source<'m>(
    key: Expr<'m>,
    old: Version<'_, 'm>,
    new: Version<'_, 'm>,
) -> Result<KeySource<'m>> {
    if let Some(computed) = old.computed_from_keys(key) {
        return Ok(KeySource::Computed(computed));
    }
    let name = new.outputs().find(|it| it.1 == key && old.named(it.0).is_some()).map(|it| it.0);
    let namesake = name.and_then(|it| old.named(it));
    let by_name = namesake
        .filter(|it| keeps_values(it.declared_type(), key.declared_type()))
        .and_then(|it| old.computed_from_keys(it));

    let width = |key: Expr<'m>| Bucket::of(key.simplified())?.width();
    let old_width = old.time_key().filter(|it| it.vars() == key.vars()).and_then(width);
    match (old_width.zip(width(key)), by_name, name) {
        (Some((old, new)), ..) if new > old || new == old && by_name.is_none() => {
            Ok(KeySource::Period)
        }
        (_, Some(source), _) => Ok(KeySource::Named(source)),
        (_, None, Some(name)) => {
            Err(new.refusal(name, "Its old values are not keys of its new type."))
        }
        (_, None, None) => Ok(KeySource::Unknown),
    }
}

/// Returns the old call whose states a new call takes over, if any.
fn call_source<'m>(
    call: AggregateCall<'m>,
    old: Version<'_, 'm>,
    new: Version<'_, 'm>,
) -> Result<Option<AggregateCall<'m>>> {
    let expr = call.aggregate.expr();
    let same = old.definition.calls.iter().copied().find(|it| it.aggregate.expr() == expr);
    let mut outputs = new.outputs().filter(|it| it.1.any(|node| node == expr));
    let Some((name, output, namesake)) =
        outputs.find_map(|(name, it)| Some((name, it, old.named(name)?)))
    else {
        return Ok(same);
    };
    // In an expression of several aggregates, only their order can tell which stands for which.
    let (news, olds) = (aggregates_in(output), aggregates_in(namesake));
    let by_order = || {
        let index =
            news.iter().position(|it| it.expr() == expr).filter(|_| news.len() == olds.len())?;
        Some(old.definition.call_of(olds[index]))
    };
    let source =
        if Aggref::of(output).is_some() { by_order().or(same) } else { same.or_else(by_order) };
    let source = source
        .ok_or_else(|| new.refusal(name, "It is not made of the same aggregates as before."))?;
    match obstacle(source, call, old.definition, new.definition) {
        Some(detail) => Err(new.refusal(name, detail)),
        None => Ok(Some(source)),
    }
}

/// Returns why one call's states can't become another's, if they can't.
fn obstacle(
    from: AggregateCall<'_>,
    to: AggregateCall<'_>,
    old: &Definition<'_>,
    new: &Definition<'_>,
) -> Option<&'static str> {
    let (stored, wanted) = (old.states[from.first_state], new.states[to.first_state]);
    if stored.rule != wanted.rule || stored.rule != MergeRule::Unite && from.kind != to.kind {
        return Some("It was another kind of aggregate.");
    } else if stored.rule != MergeRule::Unite {
        let [stored, wanted] = [stored, wanted].map(|it| it.aggregate.expr().declared_type());
        return (!keeps_values(stored, wanted))
            .then_some("Its old values cannot be converted to its new type.");
    }
    let (stored, wanted) = stored.shape.zip(wanted.shape)?;
    if stored.scheme() != wanted.scheme()
        || !hash_alike(from.aggregate.arguments()[0], to.aggregate.arguments()[0], wanted.scheme())
    {
        Some("Its values would have other hashes, and so be counted twice.")
    } else if wanted.precision() > stored.precision() || wanted.algorithm() < stored.algorithm() {
        Some("A sketch can be made less precise, but not more.")
    } else {
        None
    }
}

impl<'a, 'm> Carrier<'a, 'm> {
    /// Matches the new columns with the old, or refuses one whose history can't be carried over.
    pub fn new(old: Version<'a, 'm>, new: Version<'a, 'm>) -> Result<Self> {
        let (definition, mut keys, mut periods, mut keeps_bounds) =
            (new.definition, Vec::new(), Vec::new(), false);
        for (index, &key) in definition.keys.iter().enumerate() {
            let source = key_source(key, old, new)?;
            keeps_bounds |= Some(key) == new.time_key()
                && matches!(source, KeySource::Computed(_) | KeySource::Period);
            if let KeySource::Period = source {
                periods.push((index, CompiledExpr::new(&definition.table, key, definition.memory)));
            }
            keys.push(if let KeySource::Computed(it) | KeySource::Named(it) = source {
                Some(it)
            } else {
                None
            });
        }
        keeps_bounds &= old.table.rollup.time_column == new.table.rollup.time_column;

        let mut states = vec![None; definition.states.len()];
        for &call in &definition.calls {
            for (from, to) in
                call_source(call, old, new)?.iter().flat_map(|it| it.states().zip(call.states()))
            {
                states[to] = Some(old.column(&old.table.layout.states[from]));
            }
        }
        let lost_aggregate = |(name, output): &(&CString, Expr<'m>)| {
            !has_aggregate(*output) && old.named(name).is_some_and(has_aggregate)
        };
        if let Some((name, _)) = new.outputs().find(lost_aggregate) {
            return Err(new.refusal(name, "It was an aggregate, and is now a key."));
        }
        let mapping = Mapping::new(
            &old.table.rollup.parts()?,
            [&keys, &states],
            definition,
            &new.table.layout,
        );
        Ok(Self {
            old,
            new,
            mapping,
            periods,
            is_carried: states.iter().map(Option::is_some).collect(),
            keeps_bounds,
        })
    }

    /// Returns the new part that stands for an old one.
    pub fn carry<'p>(&mut self, old: &Part<'p>, memory: MemoryContext<'p>) -> Result<Part<'p>> {
        let mut part = self.mapping.part(
            |attnum| self.old.table.layout.value_in(old, attnum),
            old.rows,
            memory,
        )?;
        for (index, period) in &mut self.periods {
            let at =
                |ends: [Option<Value<'p>>; 2]| ends.map(|time| period.evaluate(|_| time, memory));
            let [first, _] = ends_of(old, self.old, memory)
                .map(at)
                .filter(|it| is_same(it[0], it[1]))
                .ok_or_else(|| {
                    let name = self.new.name_of(self.new.definition.keys[*index]);
                    self.new
                        .refusal(&name, "One of the old periods lies in two of the new.")
                        .hint("Choose periods that are made of whole old ones.")
                })?;
            part.keys[*index] = first;
        }
        Ok(Part {
            hash: hash_of(&part.keys),
            bounds: old.bounds.filter(|_| self.keeps_bounds),
            ..part
        })
    }

    /// Makes NULL, in a part of the table's rows, each aggregate that is not known in the same group's history. Its
    /// value would leave those rows out. Returns whether there is any.
    pub fn forget_unknown(&self, part: &mut Part<'_>, history: &[Part<'_>]) -> bool {
        let is_unknown = |call: &&AggregateCall<'_>| {
            // These are NULL for rows that have no value, too.
            let may_be_null = matches!(
                call.kind,
                AggregateKind::Min | AggregateKind::Max | AggregateKind::Sketch(None)
            );
            !(may_be_null && self.is_carried[call.first_state])
                && history.iter().all(|it| it.states[call.states()].iter().all(Option::is_none))
        };
        let unknown: Vec<_> = self.new.definition.calls.iter().filter(is_unknown).collect();
        unknown.iter().for_each(|call| part.states[call.states()].fill(None));
        !unknown.is_empty()
    }
}

/// Returns the least and the greatest time that a part's rows can have, if those are known.
fn ends_of<'p>(
    part: &Part<'p>,
    old: Version<'_, '_>,
    memory: MemoryContext<'p>,
) -> Option<[Option<Value<'p>>; 2]> {
    if let Some(bounds) = part.bounds {
        return Some(bounds.map(Some));
    }
    let of_type = old.table.layout.bounds.first()?.of_type();
    match old.table.timeline.of_stored(part) {
        [NULL_POSITION, NULL_POSITION] => Some([None; 2]),
        [first, last] if first <= NULL_POSITION + 1 || last == i64::MAX => None,
        range => Some(range.map(|it| Some(Value::of_integer(it, of_type, memory)))),
    }
}
