//! The single scan of a table in which its columns, expressions and column groups are all counted.

use hyperbit_core::Precision;
use hyperbit_core::growth::Tally;
use hyperbit_core::hash::Sequence;
use pg::MemoryContext;
use pg::backend::activity::AnalyzeProgress;
use pg::backend::check_for_interrupts;
use pg::catalog::Table;
use pg::heap;
use pg::nodes::Expr;

use crate::error::Result;
use crate::statistics::sources::HashedExprs;

/// 0.25 % standard error, in 40 kB.
pub const PRECISION: Precision = Precision::constant(16);

/// Something to count the distinct values of: one column or expression, or a group of them.
pub struct CountTarget<'a, 'e> {
    /// The table whose columns `parts` refer to. It may be a parent of the table that is read.
    pub table: &'a Table,
    pub parts: &'a [Expr<'e>],
}

/// Scans `member`, without its children, and returns a tally for each of `targets`. A target's tally is `None`
/// if one of its expressions has failed.
pub fn measure<'a>(
    member: &'a Table,
    targets: &[CountTarget<'a, 'a>],
    progress: &AnalyzeProgress,
    memory: MemoryContext<'a>,
) -> Result<Vec<Option<Tally>>> {
    let (mut sources, mut tallies) = (HashedExprs::new(member, memory), Vec::new());
    for &CountTarget { table, parts } in targets {
        tallies.push((sources.add(table, parts)?, Tally::new(PRECISION)));
    }
    heap::read_all(member, sources.columns(), progress, |batch| {
        sources.hash(batch)?;
        for (parts, tally) in tallies.iter_mut().filter(|it| sources.have_not_failed(&it.0)) {
            check_for_interrupts();
            if let [only] = parts[..] {
                sources.hashes(only).iter().for_each(|&hash| tally.add(hash));
                continue;
            }
            // As in GROUP BY, NULL is a value like any other in a group.
            for row in 0..batch.len() {
                let hashes = parts.iter().map(|&part| sources.hashes(part)[row]);
                let then =
                    |all: Sequence, it: Option<u64>| it.map_or(all.then_null(), |it| all.then(it));
                tally.add(Some(hashes.fold(Sequence::new(), then).finish()));
            }
        }
        Ok(())
    })?;
    Ok(tallies
        .into_iter()
        .map(|(parts, tally)| sources.have_not_failed(&parts).then_some(tally))
        .collect())
}
