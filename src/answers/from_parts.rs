//! Making a query's partial groups from a roll-up's parts.

use hyperbit_core::RangeSet;
use pg::executor::{ExprSetup, OutputRow};
use pg::heap::{BatchBuilder, RowStore, Snapshot, TableQuery};
use pg::nodes::{Aggref, Expr};
use pg::{Type, Value};

use super::periods::Periods;
use super::states::States;
use super::translate::{Translator, Unfit, is_null_test_of_column};
use crate::buckets::{Constancy, NULL_POSITION, Preimage};
use crate::error::Result;
use crate::grouping::filter::Filter;
use crate::grouping::grouper::Grouper;
use crate::rollups::OpenRollup;
use crate::scan::{is_harmless_qual, usable_memory};

/// A query in terms of a roll-up's parts.
pub struct PartsQuery<'a, 'm> {
    pub rollup: &'a OpenRollup<'m>,
    /// The query's own quals, on the table.
    table_quals: &'a [Expr<'m>],
    quals: Vec<Expr<'m>>,
    keys: Vec<Expr<'m>>,
    pub states: States<'m>,
    /// The query's expressions of the time column, which must be constant over a period. Those of its quals are first.
    pub buckets: Vec<Expr<'m>>,
}

/// What the parts have answered.
pub struct Outcome {
    pub parts: u64,
    /// How many of the table's rows those parts stand for.
    pub rows: i64,
    /// The positions in the time column whose rows are still to be read from the table.
    pub remaining: RangeSet,
}

impl<'a, 'm> PartsQuery<'a, 'm> {
    /// Translates a query whose table is varno 1.
    pub fn new(
        rollup: &'a OpenRollup<'m>,
        quals: &'a [Expr<'m>],
        keys: &[Expr<'m>],
        aggregates: &[Aggref<'m>],
    ) -> Result<Self, Unfit> {
        if rollup.time.as_ref().is_some_and(|&(_, key)| rollup.keys[key].has_nonstrict_function()) {
            return Err("its time key may put rows that have no time among others".into());
        }
        let mut translator = Translator::new(rollup, quals);
        let mut on_parts = translator.conditions()?;
        // An index of the table might have kept the other quals from the rows that these reject.
        on_parts.sort_by_key(|&it| !is_harmless_qual(it));
        let keys = keys.iter().map(|&it| translator.expression(it)).collect::<Result<_, _>>()?;
        let states = States::of(aggregates, &mut translator)?;
        Ok(Self {
            rollup,
            table_quals: quals,
            quals: on_parts,
            keys,
            states,
            buckets: translator.buckets,
        })
    }

    /// Adds the groups that the parts can give to `store`, whose columns have these `types`. The query must have no
    /// parameter. Returns `None`, having added nothing, if the whole table is left to be read.
    pub fn run(
        &self,
        snapshot: &Snapshot,
        types: &[Type],
        store: &mut RowStore<'_>,
    ) -> Result<Option<Outcome>> {
        let (wanted, untrusted) = (
            wanted_times(self.rollup, self.table_quals),
            self.rollup.untrusted_times(Some(snapshot)),
        );
        let (Some(hull), Some(mut tests)) =
            (wanted.difference(&untrusted).hull().and(wanted.hull()), self.constancy_tests())
        else {
            return Ok(None);
        };
        let (reader, mut periods) =
            (PartsReader::new(self, hull, snapshot), Periods::new(self.rollup, &self.states.sums));
        reader.for_each(|row| {
            periods.add(&self.rollup.layout.read(row));
            Ok(())
        });
        let remaining = periods.decide(&wanted, &untrusted, |range| match range {
            _ if self.buckets.is_empty() => true,
            [NULL_POSITION, last] => last == NULL_POSITION,
            // Two values of a `bigint` share the first position.
            [first, _] => {
                first > NULL_POSITION + 1 && tests.iter_mut().all(|it| it.holds_over(range))
            }
        });
        let mut outcome = Outcome { parts: 0, rows: 0, remaining };
        if !periods.is_empty() {
            self.group(&reader, &periods, (types, store), &mut outcome)?;
        }
        Ok(Some(outcome))
    }

    fn constancy_tests(&self) -> Option<Vec<Constancy<'m>>> {
        let definition = &self.rollup.definition;
        let setup = ExprSetup::of_table(
            &definition.table,
            [Vec::new(), Vec::new()],
            Vec::new(),
            definition.memory,
        );
        let tests = self
            .buckets
            .iter()
            .filter(|&&it| !is_null_test_of_column(it))
            .map(|&it| Constancy::all_of(it, &setup));
        Some(tests.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
    }

    /// Groups the parts of the periods that are taken. The query's expressions see no others, which may have keys that
    /// the table has lost.
    fn group(
        &self,
        reader: &PartsReader<'_>,
        periods: &Periods<'_, 'm>,
        (types, store): (&[Type], &mut RowStore<'_>),
        outcome: &mut Outcome,
    ) -> Result<()> {
        let (OpenRollup { parts, layout, .. }, memory) =
            (self.rollup, self.rollup.definition.memory);
        let setup = ExprSetup::of_table(
            parts,
            [self.quals.clone(), self.keys.clone()],
            self.states.aggregates.clone(),
            memory,
        );
        let mut feed = BatchBuilder::new(parts, setup.columns(), memory);
        let (mut filter, mut grouper) = (
            Filter::of_quals(&setup, &setup.quals),
            Grouper::new(&setup, self.states.methods.clone(), usable_memory()),
        );
        let grouped_types = [&types[..self.keys.len()], &self.states.types].concat();
        let mut store_groups = |grouper: &mut Grouper<'_>| {
            grouper.drain(&grouped_types, |values, memory| {
                let (keys, results) = values.split_at(self.keys.len());
                store.push(&OutputRow::collect(types, memory, |row| {
                    keys.iter().for_each(|key| row.push(key));
                    self.states.write(results, row).unwrap_or_else(|error| error.raise());
                }));
            })
        };
        let mut digest = |feed: &mut BatchBuilder<'_>| {
            feed.drain(|rows| grouper.add_all(filter.apply(rows), &mut store_groups))
        };

        let (attnums, least) =
            (Vec::from_iter(feed.columns().map(|it| it.0)), layout.bounds.first());
        reader.for_each(|row| {
            let part = layout.read(row);
            let Some(position) = periods.position_if_taken(&part) else { return Ok(()) };
            (outcome.parts, outcome.rows) = (outcome.parts + 1, outcome.rows + part.rows);
            feed.push(|index| match least.filter(|it| it.attnum == attnums[index]) {
                Some(time) => (position != NULL_POSITION)
                    .then(|| Value::of_integer(position, time.of_type(), memory)),
                None => row[attnums[index] as usize - 1],
            });
            if feed.is_full() { digest(&mut feed) } else { Ok(()) }
        });
        digest(&mut feed)?;
        store_groups(&mut grouper);
        Ok(())
    }
}

/// Returns the positions in a roll-up's time column that some quals on its table allow. They must have no parameter.
pub fn wanted_times(rollup: &OpenRollup<'_>, quals: &[Expr<'_>]) -> RangeSet {
    let possible =
        |(column, _): &(_, _)| Preimage::of_all(quals, &rollup.definition.table, column).possible;
    rollup.time.as_ref().map_or_else(RangeSet::all, possible)
}

/// Reads the parts of every group that a query may need, and perhaps of others, as often as it is asked to.
struct PartsReader<'a> {
    plans: Vec<TableQuery<'a>>,
    attnums: &'a [i16],
    width: usize,
}

impl<'a> PartsReader<'a> {
    fn new<'m: 'a>(query: &PartsQuery<'a, 'm>, times: [i64; 2], snapshot: &'a Snapshot) -> Self {
        let (OpenRollup { parts, layout, rollup, .. }, memory) =
            (query.rollup, query.rollup.definition.memory);
        let reads = |qual: &Expr, attnum: i16| qual.vars().iter().any(|it| it.varattno == attnum);
        let is_on_keys = |qual: &Expr| !layout.bounds.iter().any(|it| reads(qual, it.attnum));
        let mut quals: Vec<_> = query
            .quals
            .iter()
            .copied()
            .filter(|it| is_on_keys(it) && is_harmless_qual(*it))
            .collect();
        quals.extend(query.rollup.quals_around(times));

        let outputs: Vec<_> = rollup
            .columns
            .iter()
            .filter_map(|&it| Some(Expr::of_column(&parts.column(it)?, memory)))
            .collect();
        let plan = |more: Option<Expr<'m>>| {
            TableQuery::plan(
                parts,
                &outputs,
                &[&quals, more.as_slice()].concat(),
                None,
                snapshot,
                memory,
            )
        };
        // A key that may be long has two partial indexes.
        let plans = match layout
            .is_indexed
            .as_ref()
            .filter(|(_, key)| quals.iter().any(|it| reads(it, layout.keys[*key].attnum)))
        {
            Some((flag, _)) => [false, true]
                .map(|it| plan(Some(Expr::of_column(flag, memory).null_test(it))))
                .into(),
            None => vec![plan(None)],
        };
        Self { plans, attnums: &rollup.columns, width: layout.types.len() }
    }

    /// Calls `visit` with each part's row, in which each value is at its attribute's place.
    fn for_each(&self, mut visit: impl FnMut(&[Option<Value<'_>>]) -> Result<()>) {
        for plan in &self.plans {
            plan.run(None, |values| {
                let mut row = vec![None; self.width];
                self.attnums
                    .iter()
                    .zip(values)
                    .for_each(|(&attnum, &value)| row[attnum as usize - 1] = value);
                visit(&row)
            });
        }
    }
}
