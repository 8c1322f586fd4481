//! The one read of a table in which its columns, expressions and column groups are all counted.

use hyperbit_core::Precision;
use hyperbit_core::growth::Tally;
use hyperbit_core::hash::Sequence;
use pg::Memory;
use pg::backend::activity::Progress;
use pg::backend::error::attempt;
use pg::backend::transaction;
use pg::catalog::Table;
use pg::executor::Program;
use pg::heap::{self, Batch};
use pg::nodes::Expr;

use crate::error::Result;
use crate::hashing::BatchHasher;
use crate::statistics::access::existing_column;

/// 0.25 % standard error, in 40 kB.
pub const PRECISION: Precision = Precision::constant(16);

/// Something to count the distinct values of: one column or expression, or a group of them.
pub struct Subject<'a, 'e> {
    /// The table in terms of whose columns the parts are written. It may be a parent of the one read.
    pub table: &'a Table,
    pub parts: &'a [Expr<'e>],
}

/// A column or an expression, whose values are hashed once for all the subjects that it is part of.
struct Source<'a> {
    /// The parent's expression that it was made from.
    origin: (&'a Table, Expr<'a>),
    /// The numbers, in the table that is read, of the columns that it needs.
    columns: Vec<i16>,
    /// A plain column needs none.
    program: Option<Program<'a>>,
    hasher: BatchHasher<'a>,
    hashes: Vec<Option<u64>>,
    has_failed: bool,
}

impl<'a> Source<'a> {
    fn new(
        member: &Table,
        table: &'a Table,
        expression: Expr<'a>,
        memory: Memory<'a>,
    ) -> Result<Self> {
        // A child has its parent's columns, but perhaps under other numbers.
        let in_member = |number| {
            let column = table.column(number).expect("the table is locked");
            existing_column(member, column.name.as_bytes()).map(|column| column.number)
        };
        let columns =
            expression.vars().iter().map(|it| in_member(it.number)).collect::<Result<_>>()?;
        let hasher = BatchHasher::new([expression.collation()], memory);
        let (origin, hashes) = ((table, expression), Vec::new());
        Ok(Self { origin, columns, program: None, hasher, hashes, has_failed: false })
    }

    fn compile(&mut self, memory: Memory<'a>) {
        let (table, expression) = self.origin;
        if expression.var().is_none() {
            self.program = self.as_owner(|_| Ok(Program::new(table, expression, memory)));
        }
    }

    /// An expression runs with its owner's rights. It may fail on a row that ANALYZE's sample would
    /// have missed, which must not stop the rest from being measured.
    fn as_owner<R>(&mut self, work: impl FnOnce(&mut Self) -> Result<R>) -> Option<R> {
        let table = self.origin.0;
        let result = attempt(|| transaction::as_role(table.owner, || work(self)));
        self.has_failed = result.is_err();
        result.map_err(|it| it.during(format!("skipping an expression of {table}")).warn()).ok()
    }

    fn hash(&mut self, batch: &Batch) -> Result<()> {
        if self.has_failed {
            return Ok(());
        }
        let columns: Vec<_> = self.columns.iter().map(|&it| batch.column(it)).collect();
        let hash = |this: &mut Self| {
            let values = match &mut this.program {
                Some(program) => program.run(&columns, 0..batch.len(), usize::MAX, batch.memory()),
                None => columns[0],
            };
            this.hasher.keys(&[values])?.clone_into(&mut this.hashes);
            Ok(())
        };
        if self.program.is_none() {
            return hash(self);
        }
        self.as_owner(hash);
        Ok(())
    }
}

/// Reads the rows that are stored in `member` itself. A subject has no tally if one of its
/// expressions has failed.
pub fn measure<'a>(
    member: &Table,
    subjects: &[Subject<'a, 'a>],
    progress: &Progress,
    memory: Memory<'a>,
) -> Result<Vec<Option<Tally>>> {
    let mut sources: Vec<Source<'_>> = Vec::new();
    let mut tallies = Vec::new();
    for &Subject { table, parts } in subjects {
        let mut place = |&part: &Expr<'a>| {
            let is_same = |it: &Source<'_>| (it.origin.0.oid, it.origin.1) == (table.oid, part);
            sources.iter().position(is_same).map(Ok).unwrap_or_else(|| {
                sources.push(Source::new(member, table, part, memory)?);
                Ok(sources.len() - 1)
            })
        };
        tallies.push((
            parts.iter().map(&mut place).collect::<Result<Vec<_>>>()?,
            Tally::new(PRECISION),
        ));
    }
    sources.iter_mut().for_each(|source| source.compile(memory));

    let columns: Vec<_> = sources.iter().flat_map(|source| source.columns.clone()).collect();
    let is_whole =
        |parts: &[usize], sources: &[Source<'_>]| !parts.iter().any(|&i| sources[i].has_failed);
    heap::read_all(member, columns, progress, |batch| {
        sources.iter_mut().try_for_each(|source| source.hash(batch))?;
        for (parts, tally) in tallies.iter_mut().filter(|it| is_whole(&it.0, &sources)) {
            if let [only] = parts[..] {
                sources[only].hashes.iter().for_each(|&hash| tally.add(hash));
                continue;
            }
            // As in GROUP BY, NULL is a value like any other in a group.
            for row in 0..batch.len() {
                let hashes = parts.iter().map(|&part| sources[part].hashes[row]);
                let then =
                    |all: Sequence, it: Option<u64>| it.map_or(all.then_null(), |it| all.then(it));
                tally.add(Some(hashes.fold(Sequence::new(), then).finish()));
            }
        }
        Ok(())
    })?;
    Ok(tallies
        .into_iter()
        .map(|(parts, tally)| is_whole(&parts, &sources).then_some(tally))
        .collect())
}
