//! Hashing columns and expressions over each batch of a table's rows.

use pg::MemoryContext;
use pg::backend::error::try_in_subtransaction;
use pg::backend::transaction;
use pg::catalog::Table;
use pg::executor::CompiledExpr;
use pg::heap::Batch;
use pg::nodes::Expr;

use super::access::existing_column;
use crate::error::Result;
use crate::hashing::BatchHasher;

/// The columns and expressions that are hashed during one scan of a table.
pub struct HashedExprs<'a> {
    /// The table that is read.
    member: &'a Table,
    sources: Vec<HashedExpr<'a>>,
    memory: MemoryContext<'a>,
}

impl<'a> HashedExprs<'a> {
    pub fn new(member: &'a Table, memory: MemoryContext<'a>) -> Self {
        Self { member, sources: Vec::new(), memory }
    }

    /// Registers expressions to be hashed, and returns the index of each. They refer to the columns of `table`,
    /// which may be a parent of the table that is read.
    pub fn add(&mut self, table: &'a Table, parts: &[Expr<'a>]) -> Result<Vec<usize>> {
        let mut index_of = |&part: &Expr<'a>| {
            let is_same = |it: &HashedExpr<'_>| (it.origin.0.oid, it.origin.1) == (table.oid, part);
            self.sources.iter().position(is_same).map(Ok).unwrap_or_else(|| {
                let mut source = HashedExpr::new(self.member, table, part, self.memory)?;
                source.compile(self.memory);
                self.sources.push(source);
                Ok(self.sources.len() - 1)
            })
        };
        parts.iter().map(&mut index_of).collect()
    }

    /// Returns the attribute numbers of the columns that each batch must include.
    pub fn columns(&self) -> Vec<i16> {
        self.sources.iter().flat_map(|source| source.columns.clone()).collect()
    }

    pub fn hash(&mut self, batch: &Batch) -> Result<()> {
        self.sources.iter_mut().try_for_each(|source| source.hash(batch))
    }

    /// Returns one expression's hashes for the last batch, with `None` for each NULL.
    pub fn hashes(&self, index: usize) -> &[Option<u64>] {
        &self.sources[index].hashes
    }

    /// Whether the expressions at `indexes` have all been evaluated without an error so far.
    pub fn have_not_failed(&self, indexes: &[usize]) -> bool {
        !indexes.iter().any(|&index| self.sources[index].has_failed)
    }
}

/// A column or an expression. Its values are hashed once, however many keys or column groups include it.
struct HashedExpr<'a> {
    /// The expression, and the table whose columns it refers to, which may be a parent of the table that is
    /// read.
    origin: (&'a Table, Expr<'a>),
    /// The attribute numbers, in the table that is read, of the columns that the expression needs.
    columns: Vec<i16>,
    /// The compiled expression, or `None` for a plain column.
    compiled: Option<CompiledExpr<'a>>,
    hasher: BatchHasher<'a>,
    hashes: Vec<Option<u64>>,
    has_failed: bool,
}

impl<'a> HashedExpr<'a> {
    fn new(
        member: &Table,
        table: &'a Table,
        expression: Expr<'a>,
        memory: MemoryContext<'a>,
    ) -> Result<Self> {
        // A child has its parent's columns, but perhaps under other attribute numbers.
        let in_member = |attnum| {
            let column = table.column(attnum).expect("the table is locked");
            existing_column(member, column.name.as_bytes()).map(|column| column.attnum)
        };
        let columns =
            expression.vars().iter().map(|it| in_member(it.varattno)).collect::<Result<_>>()?;
        let hasher = BatchHasher::new([expression.collation()], memory);
        let (origin, hashes) = ((table, expression), Vec::new());
        Ok(Self { origin, columns, compiled: None, hasher, hashes, has_failed: false })
    }

    fn compile(&mut self, memory: MemoryContext<'a>) {
        let (table, expression) = self.origin;
        if expression.var().is_none() {
            self.compiled = self.as_owner(|_| Ok(CompiledExpr::new(table, expression, memory)));
        }
    }

    /// Runs `work` as the table's owner, in a subtransaction. An error marks the expression as failed, and
    /// becomes a warning: an expression may fail on a row that ANALYZE's sample would have missed, and that
    /// must not stop everything else from being measured.
    fn as_owner<R>(&mut self, work: impl FnOnce(&mut Self) -> Result<R>) -> Option<R> {
        let table = self.origin.0;
        let result = try_in_subtransaction(|| transaction::as_role(table.owner, || work(self)));
        self.has_failed = result.is_err();
        result.map_err(|it| it.during(format!("skipping an expression of {table}")).warn()).ok()
    }

    fn hash(&mut self, batch: &Batch) -> Result<()> {
        if self.has_failed {
            return Ok(());
        }
        let columns: Vec<_> = self.columns.iter().map(|&it| batch.column(it)).collect();
        let hash = |this: &mut Self| {
            let values = match &mut this.compiled {
                Some(compiled) => {
                    compiled.run(&columns, 0..batch.len(), usize::MAX, batch.memory())
                }
                None => columns[0],
            };
            this.hasher.keys(&[values])?.clone_into(&mut this.hashes);
            Ok(())
        };
        if self.compiled.is_none() {
            return hash(self);
        }
        self.as_owner(hash);
        Ok(())
    }
}
