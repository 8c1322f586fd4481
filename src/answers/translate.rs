//! Putting a query's conditions and keys in terms of a roll-up's parts.

use pg::builtin::F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT;
use pg::catalog::Attribute;
use pg::nodes::{Expr, ExprKind};

use crate::buckets::Bucket;
use crate::rollups::OpenRollup;

/// Why a roll-up can't answer a query. It follows "is not used, since".
pub type Unfit = String;

/// Translates the expressions of one query. The table is varno 1 in what it is given, and the parts are in its results.
pub struct Translator<'a, 'm> {
    pub rollup: &'a OpenRollup<'m>,
    /// The query's quals.
    pub quals: &'a [Expr<'m>],
    /// The expressions of the time column that have been met. The translations are right only for a period over which
    /// all of these are constant, and if `least_time` is replaced by a time in that period.
    pub buckets: Vec<Expr<'m>>,
    /// The roll-up's keys that mean the same in this session, with their columns in the parts.
    keys: Vec<(Expr<'m>, &'a Attribute)>,
}

impl<'a, 'm> Translator<'a, 'm> {
    pub fn new(rollup: &'a OpenRollup<'m>, quals: &'a [Expr<'m>]) -> Self {
        let keys = rollup.keys.iter().copied().zip(&rollup.layout.keys);
        let keys = keys
            .filter(|&(key, column)| {
                key.type_oid() == column.type_oid && rollup.has_same_meaning(key)
            })
            .collect();
        Self { rollup, quals, buckets: Vec::new(), keys }
    }

    /// Translates the query's quals, leaving out those that every row of the roll-up meets.
    pub fn conditions(&mut self) -> Result<Vec<Expr<'m>>, Unfit> {
        if !self.implies(&[], &self.rollup.conditions) {
            return Err("the query's conditions do not imply its WHERE".into());
        }
        self.conditions_beyond(self.quals, &[])
    }

    /// Whether the rows that meet the query's quals and `wanted` meet some conditions of the roll-up.
    pub fn implies(&self, wanted: &[Expr<'m>], own: &[Expr<'m>]) -> bool {
        let known = [self.quals, wanted].concat();
        own.iter().all(|&it| self.rollup.has_same_meaning(it) && it.is_implied_by(&known))
    }

    /// Translates those of the `wanted` conditions that don't follow from the roll-up's WHERE and from `own`.
    pub fn conditions_beyond(
        &mut self,
        wanted: &[Expr<'m>],
        own: &[Expr<'m>],
    ) -> Result<Vec<Expr<'m>>, Unfit> {
        let known = [&self.rollup.conditions, own].concat();
        wanted
            .iter()
            .filter(|it| !it.is_implied_by(&known))
            .map(|&it| self.expression(it))
            .collect()
    }

    /// Translates a function of the roll-up's keys, and of buckets of its time column.
    pub fn expression(&mut self, expr: Expr<'m>) -> Result<Expr<'m>, Unfit> {
        let mut stray = None;
        let translated = expr.rewritten(|node| {
            if let Some(&(_, column)) = self.keys.iter().find(|it| it.0 == node) {
                return Some(Expr::of_column(
                    &Attribute { collation: node.collation(), ..column.clone() },
                    node.memory(),
                ));
            }
            let least =
                self.least_time().filter(|_| self.is_bucket(node) && !self.needs_only_keys(node));
            if let Some(least) = least {
                self.buckets.push(node);
                return Some(node.rewritten(|it| {
                    (it.relabel().is_none() && it.var().is_some()).then_some(least)
                }));
            }
            stray = stray.or(node.var().filter(|_| node.relabel().is_none()));
            None
        });
        let Some(column) = stray.and_then(|it| self.rollup.definition.table.column(it.varattno))
        else {
            return Ok(translated);
        };
        Err(match self.rollup.time.as_ref().is_some_and(|it| it.0.attnum == column.attnum) {
            true => {
                format!("the query needs column {column} more exactly than by a range or a bucket")
            }
            false => format!("the query needs column {column}, which is not one of its keys"),
        })
    }

    fn least_time(&self) -> Option<Expr<'m>> {
        let (time, least) = (&self.rollup.time.as_ref()?.0, self.rollup.layout.bounds.first()?);
        (time.type_oid == least.type_oid)
            .then(|| Expr::of_column(least, self.rollup.definition.memory))
    }

    fn needs_only_keys(&self, expr: Expr<'m>) -> bool {
        let mut has_column = false;
        expr.walk(|node| {
            let is_key = self.keys.iter().any(|it| it.0 == node);
            has_column |= !is_key && node.relabel().is_none() && node.var().is_some();
            !is_key
        });
        !has_column
    }

    fn is_bucket(&self, expr: Expr<'m>) -> bool {
        let is_of_time = matches!((&expr.vars()[..], &self.rollup.time), ([only], Some(time)) if only.varattno == time.0.attnum);
        // In a generic plan, that becomes a bucket once its zone is known.
        let awaits_zone = || {
            matches!(expr.kind(), ExprKind::Call(call) if call.function == F_DATE_TRUNC_TEXT_TIMESTAMPTZ_TEXT.into()
                && call.arguments[2].is_external_parameter())
        };
        is_of_time && (is_null_test_of_column(expr) || Bucket::of(expr).is_some() || awaits_zone())
    }
}

/// Whether an expression is `column IS NULL` or its opposite, which is constant over any period that has no NULL.
pub fn is_null_test_of_column(expr: Expr<'_>) -> bool {
    matches!(expr.kind(), ExprKind::NullTest { value, .. } if value.var().is_some())
}
