//! Making the states of a query's aggregates from a roll-up's.
//!
//! The parts are first grouped by aggregates of their own, such as a sum of their counts. Each of the query's states is
//! then written from the results of one or two of those.

use hyperbit_core::{Shape, Sketch};
use pg::builtin::{BYTEAOID, INT2OID, INT4OID, INT8OID, NUMERICOID};
use pg::builtin::{
    F_COUNT_, F_COUNT_ANY, F_NUMERIC_INT2, F_NUMERIC_INT4, F_NUMERIC_INT8, F_NUMERIC_MUL,
};
use pg::catalog::Function;
use pg::executor::{OutputRow, SumState};
use pg::nodes::{Aggref, Expr};
use pg::{Oid, Type, Value};

use super::translate::{Translator, Unfit};
use crate::error::{CoreResult, Result};
use crate::extension::aggregates::built_in_name;
use crate::extension::functions::own_function;
use crate::grouping::method::{StateKind, StateMethod};
use crate::rollups::{AggregateKind, MergeRule, StateColumn, built_in_aggregate};
use crate::scan::is_harmless_qual;

/// The aggregates by which the parts are grouped, and how the query's states are made from them.
#[derive(Default)]
pub struct States<'m> {
    pub aggregates: Vec<Aggref<'m>>,
    pub methods: Vec<StateMethod>,
    /// The type of each aggregate's result, as a grouper outside a plan gives it.
    pub types: Vec<Type>,
    /// The indexes of the roll-up's sums that are read. The next state after each is its count of values.
    pub sums: Vec<usize>,
    sources: Vec<Source>,
}

/// Where one of the query's states comes from. The numbers are indexes in [`States::aggregates`].
#[derive(Clone, Copy)]
enum Source {
    /// The result is the state.
    Same(usize),
    /// The result is a sketch that must be reduced to this shape.
    Reduced(usize, Shape),
    Sum {
        form: SumState,
        total: usize,
        count: usize,
    },
}

impl<'m> States<'m> {
    /// Translates a query's aggregates, which the planner has prepared.
    pub fn of(
        aggregates: &[Aggref<'m>],
        translator: &mut Translator<'_, 'm>,
    ) -> Result<Self, Unfit> {
        let mut states = Self::default();
        for &aggregate in aggregates {
            let source = states
                .attempt(translator, |it, translator| it.stored_source(aggregate, translator));
            let source = source.or_else(|| {
                states.attempt(translator, |it, translator| it.keyed_source(aggregate, translator))
            });
            states.sources.push(source.ok_or_else(|| lack_of(aggregate, translator))?);
        }
        Ok(states)
    }

    /// Runs `find`, and takes back what it has added if it fails.
    fn attempt<'a>(
        &mut self,
        translator: &mut Translator<'a, 'm>,
        find: impl FnOnce(&mut Self, &mut Translator<'a, 'm>) -> Option<Source>,
    ) -> Option<Source> {
        let (aggregates, buckets) = (self.aggregates.len(), translator.buckets.len());
        find(self, translator).or_else(|| {
            self.aggregates.truncate(aggregates);
            self.methods.truncate(aggregates);
            self.types.truncate(aggregates);
            translator.buckets.truncate(buckets);
            None
        })
    }

    /// Finds the roll-up's states for the same values.
    fn stored_source(
        &mut self,
        aggregate: Aggref<'m>,
        translator: &mut Translator<'_, 'm>,
    ) -> Option<Source> {
        let (kind, rollup) = (AggregateKind::of(aggregate).ok()?, translator.rollup);
        let mut wanted = kind.states(aggregate)[0];
        if let (AggregateKind::Count, [value]) = (kind, &aggregate.arguments()[..])
            && !rollup.may_be_null(*value)
        {
            wanted.aggregate =
                Aggref::count_of_rows(value.memory()).with_inputs(&[], aggregate.filter());
        }
        let filter = aggregate.filter().map_or_else(Vec::new, Expr::conjuncts);
        let (index, filter) = rollup.states.iter().enumerate().find_map(|(index, &own)| {
            let own_filter = own.aggregate.filter().map_or_else(Vec::new, Expr::conjuncts);
            let fits = can_give(own, wanted)
                && rollup.has_same_meaning(own.aggregate.expr())
                && translator.implies(&filter, &own_filter);
            let rest = fits.then(|| translator.conditions_beyond(&filter, &own_filter))?.ok()?;
            // The roll-up's own FILTER no longer guards the rest, which also sees the groups that have no such row.
            (own_filter.is_empty() || rest.iter().all(|&it| is_harmless_qual(it)))
                .then(|| (index, Expr::all_of(&rest)))
        })?;
        let column = |offset: usize| {
            Expr::of_column(&rollup.layout.states[index + offset], aggregate.expr().memory())
        };
        Some(match kind {
            AggregateKind::Count => {
                let total = self.add_sum(column(0), filter)?;
                Source::Sum { form: SumState::Bigint, total, count: total }
            }
            AggregateKind::Sum | AggregateKind::Average => {
                self.sums.push(index);
                Source::Sum {
                    form: SumState::of(aggregate)?,
                    total: self.add_sum(column(0), filter)?,
                    count: self.add_sum(column(1), filter)?,
                }
            }
            AggregateKind::Min | AggregateKind::Max => {
                let is_same_type = column(0).of_type() == aggregate.arguments()[0].of_type();
                Source::Same(
                    self.add(is_same_type.then(|| aggregate.with_inputs(&[column(0)], filter))?)?,
                )
            }
            AggregateKind::Sketch(_) | AggregateKind::Estimate => {
                let union =
                    self.add(aggregate_of(&own_function(c"sketch_union_agg")?, column(0), filter))?;
                let Some((own, wanted)) =
                    shape_of(rollup.states[index].aggregate).zip(shape_of(aggregate))
                else {
                    return Some(Source::Same(union));
                };
                self.methods[union] =
                    StateMethod::Functions { state: StateKind::UnionAt(own.precision().get()) };
                if own == wanted { Source::Same(union) } else { Source::Reduced(union, wanted) }
            }
        })
    }

    /// Aggregates the roll-up's keys, each of which stands for as many rows as its part has.
    fn keyed_source(
        &mut self,
        aggregate: Aggref<'m>,
        translator: &mut Translator<'_, 'm>,
    ) -> Option<Source> {
        let (name, arguments) = (built_in_name(aggregate), aggregate.arguments());
        let rows = Expr::of_column(translator.rollup.layout.row_count(), aggregate.expr().memory());
        let mut filter = aggregate.filter().map_or_else(Vec::new, Expr::conjuncts);
        if matches!(name.as_deref(), Some(b"count" | b"sum" | b"avg")) {
            filter.extend(
                arguments
                    .iter()
                    .filter(|&&it| translator.rollup.may_be_null(it))
                    .map(|it| it.null_test(false)),
            );
        }
        let filter = Expr::all_of(&translator.conditions_beyond(&filter, &[]).ok()?);
        let mut translated = || {
            arguments.iter().map(|&it| translator.expression(it).ok()).collect::<Option<Vec<_>>>()
        };
        match name.as_deref() {
            Some(b"count") => self.add_sum(rows, filter).map(|total| Source::Sum {
                form: SumState::Bigint,
                total,
                count: total,
            }),
            Some(b"sum" | b"avg") => {
                let factors = [to_numeric(translated()?[0])?, to_numeric(rows)?];
                let product =
                    Expr::call(&Function::get(F_NUMERIC_MUL.into())?, &factors, Oid::INVALID);
                Some(Source::Sum {
                    form: SumState::of(aggregate)?,
                    total: self.add_sum(product, filter)?,
                    count: self.add_sum(rows, filter)?,
                })
            }
            // These, like our own aggregates, are the same however often a value comes.
            None
            | Some(
                b"min" | b"max" | b"bool_and" | b"bool_or" | b"every" | b"bit_and" | b"bit_or",
            ) => self.add(aggregate.with_inputs(&translated()?, filter)).map(Source::Same),
            _ => None,
        }
    }

    fn add_sum(&mut self, value: Expr<'m>, filter: Option<Expr<'m>>) -> Option<usize> {
        let like = Aggref::count_of_rows(value.memory()).with_inputs(&[], filter);
        self.add(built_in_aggregate(c"sum", like, value))
    }

    fn add(&mut self, aggregate: Aggref<'m>) -> Option<usize> {
        self.methods.push(StateMethod::of(aggregate)?);
        self.types.push(
            built_in_name(aggregate).map_or(Type::of(BYTEAOID), |_| aggregate.expr().of_type()),
        );
        self.aggregates.push(aggregate);
        Some(self.aggregates.len() - 1)
    }

    /// Appends the query's states to a row, given the results of [`Self::aggregates`] for one group.
    pub fn write(&self, results: &[Option<Value<'_>>], row: &mut OutputRow<'_>) -> Result<()> {
        for &source in &self.sources {
            match source {
                Source::Same(index) => row.push(&results[index]),
                Source::Reduced(index, shape) => {
                    row.push(&results[index].map(|it| reduce(it.bytes(), shape)).transpose().sql()?)
                }
                Source::Sum { form, total, count } => {
                    form.write(results[total], results[count], row)
                }
            }
        }
        Ok(())
    }
}

/// Whether a state of the roll-up has what another would have, if they are of the same rows.
fn can_give<'m>(own: StateColumn<'m>, wanted: StateColumn<'m>) -> bool {
    let (own_call, call) = (own.aggregate, wanted.aggregate);
    let is_count = |it: Aggref| [F_COUNT_, F_COUNT_ANY].contains(&it.function().to_u32());
    let is_same_kind = match shape_of(own_call).zip(shape_of(call)) {
        Some((own, wanted)) => {
            own.scheme() == wanted.scheme()
                && Sketch::with_shape(own).convert(wanted.algorithm(), wanted.precision()).is_ok()
        }
        None => own_call.function() == call.function(),
    };
    let compares_alike = own.rule == MergeRule::Add || own_call.collation() == call.collation();
    let value = |it: Aggref<'m>| {
        it.arguments()
            .first()
            .map(|&value| if is_count(it) { value.without_relabel() } else { value })
    };
    is_same_kind && compares_alike && value(own_call) == value(call)
}

fn shape_of(aggregate: Aggref<'_>) -> Option<Shape> {
    AggregateKind::of(aggregate).ok()?.shape(aggregate)
}

fn reduce(bytes: &[u8], shape: Shape) -> Result<Vec<u8>, hyperbit_core::Error> {
    let mut sketch = Sketch::from_bytes(bytes)?;
    sketch.convert(shape.algorithm(), shape.precision())?;
    Ok(sketch.to_bytes())
}

/// Makes a call of an aggregate of one value.
fn aggregate_of<'m>(function: &Function, value: Expr<'m>, filter: Option<Expr<'m>>) -> Aggref<'m> {
    let like = Aggref::count_of_rows(value.memory()).with_inputs(&[], filter);
    Aggref::of(like.over_same_rows(function, &[value], Oid::INVALID)).expect("it is an aggregate")
}

fn to_numeric(value: Expr<'_>) -> Option<Expr<'_>> {
    let cast = match value.of_type().oid() {
        NUMERICOID => return Some(value),
        INT2OID => F_NUMERIC_INT2,
        INT4OID => F_NUMERIC_INT4,
        INT8OID => F_NUMERIC_INT8,
        _ => return None,
    };
    Some(Expr::call(&Function::get(cast.into())?, &[value], Oid::INVALID))
}

fn lack_of(aggregate: Aggref<'_>, translator: &Translator<'_, '_>) -> Unfit {
    let name = Function::get(aggregate.function())
        .map(|it| pg::backend::text::display(it.name.as_bytes()));
    let columns = aggregate
        .expr()
        .vars()
        .into_iter()
        .filter_map(|it| translator.rollup.definition.table.column(it.varattno));
    let columns: Vec<_> = columns.map(|it| it.to_string()).collect();
    let is_plain = aggregate.filter().is_none()
        && aggregate.arguments().first().is_some_and(|it| it.var().is_some());
    let of = match columns.join(" and ") {
        none if none.is_empty() => none,
        list if is_plain => format!(" of {list}"),
        list => format!(" that reads {list}"),
    };
    format!("none of its aggregates gives the query's {}{of}", name.unwrap_or_default())
}
