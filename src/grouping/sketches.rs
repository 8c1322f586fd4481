//! Hashing rows' values, and adding them to the sketches of their groups.

use allocator_api2::vec::Vec as VecIn;
use hyperbit_core::{Batched, Shape, Sketch};
use pg::MemoryContext;
use pg::heap::ColumnVector;
use pg::nodes::{Aggref, Expr, ExprKind};

use crate::error::Result;
use crate::hashing::BatchHasher;

/// A run is added to its sketch once it has more hashes than this. That is enough for a sketch of the default
/// precision to see that it will be dense.
const LONGEST_RUN: usize = 1400;

/// Hashes one aggregate's argument for a batch of rows, and adds the hashes to the groups' sketches.
pub struct Sketcher<'m> {
    pub shape: Shape,
    hasher: BatchHasher<'m>,
    /// Whether the inputs are the fields of a `ROW(…)`, which then need not be built.
    is_row: bool,
}

/// One aggregate's sketch in each group.
pub struct Sketches<'a> {
    sketches: VecIn<Option<Batched<MemoryContext<'a>>>, MemoryContext<'a>>,
    /// A run of hashes from the latest rows, all for the group `run_group`, which are yet to be added to its
    /// sketch. A sketch that gets many hashes at once can skip its sparse form.
    run: VecIn<u64, MemoryContext<'a>>,
    run_group: usize,
}

impl<'m> Sketcher<'m> {
    /// Returns the sketcher for an aggregate, and the expressions whose values must be passed to [`Self::add`].
    pub fn new(
        aggregate: Aggref<'m>,
        shape: Shape,
        memory: MemoryContext<'m>,
    ) -> (Self, Vec<Expr<'m>>) {
        let value = aggregate.arguments()[0];
        let (collations, inputs, is_row) = match value.kind() {
            ExprKind::Row(fields) => {
                (fields.iter().map(|it| it.collation()).collect(), fields, true)
            }
            _ => (vec![aggregate.collation()], vec![value], false),
        };
        (Self { shape, hasher: BatchHasher::new(collations, memory), is_row }, inputs)
    }

    /// Adds a batch of rows to their groups' sketches. `groups` has each row's group, and `len` is the number
    /// of groups.
    pub fn add(
        &mut self,
        to: &mut Sketches<'_>,
        len: usize,
        groups: &[u32],
        inputs: &[ColumnVector<'_>],
    ) -> Result<()> {
        to.sketches.resize_with(len, || None);
        let Some(&first) = groups.first() else { return Ok(()) };
        let (hashes, nulls) = match self.is_row {
            true => (self.hasher.rows(inputs, groups.len())?, &[][..]),
            false if inputs[0].has_null() => (self.hasher.values(inputs[0])?, inputs[0].nulls()),
            false => (self.hasher.values(inputs[0])?, &[][..]),
        };
        // Rows in order of time are usually of one group, or of the end of one group and the start of the next.
        let end = groups.partition_point(|&group| group == first);
        let runs = [0..end, end..groups.len()].into_iter().filter(|run| !run.is_empty());
        if runs.clone().all(|run| only_group(&groups[run]).is_some()) {
            for run in runs {
                let nulls = nulls.get(run.clone()).unwrap_or_default();
                to.add_run(
                    self.shape,
                    groups[run.start] as usize,
                    without_nulls(&mut hashes[run], nulls),
                );
            }
            return Ok(());
        }
        for (row, (&group, &hash)) in groups.iter().zip(&*hashes).enumerate() {
            let sketch = to.of_group(self.shape, group as usize);
            if nulls.get(row) != Some(&true) {
                sketch.add_hash(hash);
            }
        }
        Ok(())
    }
}

impl<'a> Sketches<'a> {
    pub fn new(memory: MemoryContext<'a>) -> Self {
        Self { sketches: VecIn::new_in(memory), run: VecIn::new_in(memory), run_group: 0 }
    }

    /// Removes a group's sketch and returns it in the stored format, or `None` if no row was added to it.
    pub fn take(&mut self, group: usize) -> Option<Vec<u8>> {
        self.end_run();
        self.sketches[group].take().map(|mut it| it.sketch().to_bytes())
    }

    /// Returns a group's sketch, creating it if need be. Even a NULL creates a sketch, which tells the final
    /// aggregate the precision.
    #[inline(always)]
    fn of_group(&mut self, shape: Shape, group: usize) -> &mut Batched<MemoryContext<'a>> {
        let memory = *self.sketches.allocator();
        self.sketches[group].get_or_insert_with(|| Batched::new(Sketch::new_in(shape, memory)))
    }

    fn add_run(&mut self, shape: Shape, group: usize, hashes: &[u64]) {
        if group != self.run_group || self.run.len() > LONGEST_RUN {
            self.end_run();
        }
        self.run_group = group;
        match self.of_group(shape, group) {
            sketch if sketch.is_empty() => {
                // An `allocator_api2` vector would extend itself by one element at a time.
                let start = self.run.len();
                self.run.resize(start + hashes.len(), 0);
                self.run[start..].copy_from_slice(hashes);
            }
            sketch => sketch.add_hashes(hashes),
        }
    }

    fn end_run(&mut self) {
        if let Some(Some(sketch)) = self.sketches.get_mut(self.run_group) {
            sketch.add_hashes(&self.run);
        }
        self.run.clear();
    }
}

/// Returns the group of the rows if they are all in the same group.
pub fn only_group(groups: &[u32]) -> Option<usize> {
    let (&first, &last) = groups.first().zip(groups.last())?;
    let is_only = first == last && groups.iter().fold(true, |all, &group| all & (group == first));
    is_only.then_some(first as usize)
}

/// Moves the hashes of non-null values to the front, without a branch, and returns them. `nulls` may be empty
/// if no value is NULL.
fn without_nulls<'a>(hashes: &'a mut [u64], nulls: &[bool]) -> &'a [u64] {
    let mut len = 0;
    for (row, &is_null) in nulls.iter().enumerate() {
        hashes[len] = hashes[row];
        len += usize::from(!is_null);
    }
    if nulls.is_empty() { hashes } else { &hashes[..len] }
}
