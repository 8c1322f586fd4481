//! Turning a row that is inserted into a roll-up's view into a part.
//!
//! A key, count, sum, extreme or sketch is its own state. Any other column, such as an average or an estimate, can be
//! given only if the row's other columns supply its states.

use pg::backend::settings;
use pg::backend::spi::Sql;
use pg::builtin::INTERVALOID;
use pg::catalog::{Attribute, Table};
use pg::nodes::{Aggref, Expr, ParseContext};
use pg::{MemoryContext, Value};

use super::mapping::Mapping;
use crate::error::{ERRCODE_DATA_EXCEPTION, ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};
use crate::rollups::definition::{AggregateCall, AggregateKind, Definition, aggregates_in};
use crate::rollups::writing::folding::PartsTable;
use crate::rollups::writing::part::Part;

/// Makes parts from the rows of one roll-up's view.
pub struct Inserter<'m> {
    mapping: Mapping<'m>,
    /// The columns that are counts, and the one among them that counts every row.
    counts: Vec<Attribute>,
    row_count: Option<i16>,
    /// The columns that are computed from aggregates, each with those aggregates.
    computed: Vec<(Attribute, Vec<AggregateCall<'m>>)>,
    /// The indexes of the states that are sums, each of which is followed by its count of values.
    sums: Vec<(usize, AggregateKind)>,
}

/// The view's columns, each with its expression in the roll-up's query.
struct Columns<'a, 'm> {
    view: &'a Table,
    definition: &'a Definition<'m>,
    all: Vec<(Attribute, Expr<'m>)>,
}

impl<'m> Columns<'_, 'm> {
    /// Returns the first column that is just an aggregate, whose call passes a test.
    fn find(&self, test: impl Fn(AggregateCall<'m>) -> bool) -> Option<Expr<'m>> {
        let passes =
            |output| Aggref::of(output).is_some_and(|it| test(self.definition.call_of(it)));
        Some(Expr::of_column(&self.all.iter().find(|it| passes(it.1))?.0, self.definition.memory))
    }

    /// Returns a column that counts the values of an aggregate's argument, under the same FILTER.
    fn weight_of(&self, aggregate: Aggref<'m>) -> Option<Expr<'m>> {
        let not_null = self.definition.table.not_null_columns(None);
        let counts_rows = |it: Aggref<'_>| {
            it.arguments()
                .iter()
                .all(|it| it.var().is_some_and(|it| not_null.contains(&it.varattno)))
        };
        self.find(|it| {
            let has_same_values = it.aggregate.arguments() == aggregate.arguments()
                || counts_rows(it.aggregate) && counts_rows(aggregate);
            it.kind == AggregateKind::Count
                && it.aggregate.filter() == aggregate.filter()
                && has_same_values
        })
    }

    /// Returns an expression over the view for each of a call's states, where there is one.
    fn states_of(&self, call: AggregateCall<'m>) -> Result<Vec<Option<Expr<'m>>>> {
        let (aggregate, states) = (call.aggregate, &self.definition.states);
        let has_same_input = |it: AggregateCall<'m>| {
            it.aggregate.arguments().first() == aggregate.arguments().first()
                && it.aggregate.filter() == aggregate.filter()
        };
        let own = self.find(|it| it.aggregate.expr() == aggregate.expr());
        Ok(match call.kind {
            AggregateKind::Estimate => {
                let shape = states[call.first_state].shape;
                vec![self.find(|it| has_same_input(it) && it.kind == AggregateKind::Sketch(shape))]
            }
            AggregateKind::Average => {
                let Some(weight) = self.weight_of(aggregate) else { return Ok(vec![None; 2]) };
                let sum = self.find(|it| has_same_input(it) && it.kind == AggregateKind::Sum);
                let product = own.map(|average| self.product(average, weight)).transpose()?;
                let of_state = states[call.first_state].aggregate.expr().type_oid();
                let totals =
                    sum.into_iter().chain(product).filter_map(|it| it.cast_to(of_state, -1));
                vec![totals.reduce(Expr::coalesce), Some(weight)]
            }
            AggregateKind::Sum => vec![own, self.weight_of(aggregate)],
            _ => vec![own],
        })
    }

    fn product(&self, average: Expr<'m>, weight: Expr<'m>) -> Result<Expr<'m>> {
        settings::with(&[settings::SAFE_SEARCH_PATH], || {
            let mut sql = Sql::default();
            sql.expression(average, self.view).push(" * ").expression(weight, self.view);
            sql.push(if average.type_oid() == INTERVALOID { "::float8" } else { "" });
            Expr::parse(
                &sql.text(),
                self.view,
                ParseContext::IndexExpression,
                self.definition.memory,
            )
        })
    }
}

impl<'m> Inserter<'m> {
    /// `keys` are the view's columns for the roll-up's keys.
    pub fn new(
        keys: &[Attribute],
        table: &PartsTable<'m>,
        definition: &Definition<'m>,
    ) -> Result<Self> {
        let view = table.rollup.view()?;
        let all =
            view.columns().zip(&definition.outputs).map(|(column, it)| (column, it.1)).collect();
        let columns = Columns { view: &view, definition, all };
        let keys: Vec<_> =
            keys.iter().map(|it| Some(Expr::of_column(it, definition.memory))).collect();
        let mut states = vec![None; definition.states.len()];
        for &call in &definition.calls {
            states[call.states()].copy_from_slice(&columns.states_of(call)?);
        }

        let (mut counts, mut computed) = (Vec::new(), Vec::new());
        for (column, output) in &columns.all {
            let calls: Vec<_> =
                aggregates_in(*output).into_iter().map(|it| definition.call_of(it)).collect();
            match Aggref::of(*output).map(|_| calls[0].kind) {
                Some(AggregateKind::Count) => counts.push(column.clone()),
                None | Some(AggregateKind::Average | AggregateKind::Estimate) => {
                    computed.push((column.clone(), calls))
                }
                Some(_) => {}
            }
        }
        let counts_rows = |it: AggregateCall<'_>| {
            it.aggregate.arguments().is_empty() && it.aggregate.filter().is_none()
        };
        let sums = definition.calls.iter().filter(|it| it.states().len() == 2);
        Ok(Self {
            mapping: Mapping::new(&view, [&keys, &states], definition, &table.layout),
            counts,
            row_count: columns.find(counts_rows).and_then(Expr::var).map(|it| it.varattno),
            computed,
            sums: sums.map(|it| (it.first_state, it.kind)).collect(),
        })
    }

    /// Returns the part that a row of the view adds to its group.
    pub fn part<'a>(
        &mut self,
        row: &[Option<Value<'_>>],
        table: &PartsTable<'m>,
        memory: MemoryContext<'a>,
    ) -> Result<Part<'a>> {
        let value_of = |attnum: i16| row[attnum as usize - 1];
        if let Some(column) =
            self.counts.iter().find(|it| value_of(it.attnum).is_some_and(|it| it.integer() < 0))
        {
            let message =
                format!("column {column} of {} is a count, and cannot be negative", table.rollup);
            return Err(SqlError::new(ERRCODE_DATA_EXCEPTION, message)
                .hint("Delete the group, and insert it again."));
        }
        // The view shows only groups that have a row.
        let rows = self.row_count.and_then(value_of).map_or(1, Value::integer).max(1);
        let mut part = self.mapping.part(value_of, rows, memory)?;

        for &(sum, kind) in &self.sums {
            let weight = part.states[sum + 1].filter(|it| it.integer() > 0);
            // A sum's count only tells whether it has a value.
            let one = Value::of_integer(1, table.layout.states[sum + 1].of_type(), memory);
            let weight = weight.or((kind == AggregateKind::Sum).then_some(one));
            (part.states[sum], part.states[sum + 1]) = part.states[sum].zip(weight).unzip();
        }
        let is_lost = |(column, calls): &&(Attribute, Vec<AggregateCall<'_>>)| {
            value_of(column.attnum).is_some()
                && calls.iter().any(|it| part.states[it.first_state].is_none())
        };
        match self.computed.iter().find(is_lost) {
            Some((column, calls)) => Err(unmergeable(column, calls, table)),
            None => Ok(part),
        }
    }
}

fn unmergeable(
    column: &Attribute,
    calls: &[AggregateCall<'_>],
    table: &PartsTable<'_>,
) -> SqlError {
    let (detail, hint) = match calls[0].kind {
        AggregateKind::Average => (
            "An average cannot be merged without its weight.",
            "Leave it NULL, or give the count of the same values too, in a column of its own.",
        ),
        AggregateKind::Estimate => (
            "An estimate cannot be merged without its sketch.",
            "Leave it NULL, or give hyperbit_agg of the same values too, in a column of its own.",
        ),
        _ => (
            "A value that is computed from aggregates cannot be merged without them.",
            "Leave it NULL, or give each of those aggregates too, in a column of its own.",
        ),
    };
    SqlError::new(
        ERRCODE_FEATURE_NOT_SUPPORTED,
        format!("cannot insert into column {column} of {}", table.rollup),
    )
    .detail(detail)
    .hint(hint)
}
