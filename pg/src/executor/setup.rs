//! The expressions to be computed from batches of one table's rows.

use pgrx::pg_sys::{self, Oid};

use super::program::PerTupleMemory;
use crate::backend::text;
use crate::catalog::{PgAggregate, SysCacheTuple, Table};
use crate::heap::Snapshot;
use crate::nodes::{Aggref, Expr};
use crate::{MemoryContext, Type};

/// A scan's grouping keys, aggregates and quals, with the executor state that is needed to evaluate them.
#[derive(Clone)]
pub struct ExprSetup<'m> {
    pub keys: Vec<Expr<'m>>,
    pub(super) aggregates: Vec<Aggref<'m>>,
    /// The quals, in the order in which they must be applied.
    pub quals: Vec<Expr<'m>>,
    /// The conditions of a bitmap's indexes (`bitmapqualorig`). Rows that may fail them are tested before the quals.
    pub rechecks: Vec<Expr<'m>>,
    pub memory: MemoryContext<'m>,
    pub(super) initial_states: Vec<Expr<'m>>,
    /// The plan node that the expressions belong to, or null outside a plan.
    pub(super) parent: *mut pg_sys::PlanState,
    /// Lasts for `'m`. Its `ecxt_scantuple` is a virtual slot with the table's descriptor.
    pub(super) context: *mut pg_sys::ExprContext,
}

bind!(
    fn resolve_aggregate_transtype(
        aggregate: Oid,
        declared: Oid,
        inputs: *mut Oid,
        count: i32,
    ) -> Oid;
);

impl<'m> ExprSetup<'m> {
    /// Sets up evaluation outside any plan. The expressions must have been simplified, and refer only to `table`.
    pub fn of_table(
        table: &Table,
        [quals, keys]: [Vec<Expr<'m>>; 2],
        aggregates: Vec<Aggref<'m>>,
        memory: MemoryContext<'m>,
    ) -> Self {
        let initial_states = aggregates.iter().map(|&it| initial_state(it, memory)).collect();
        // SAFETY: the slot has its own copy of the descriptor. The `ExprContext` is never shut down, which only
        // set-returning functions need.
        let context = memory.run(|| unsafe {
            let descriptor = pg!(CreateTupleDescCopy(table.open().descriptor().raw()));
            let slot = pg!(MakeSingleTupleTableSlot(descriptor, &pg_sys::TTSOpsVirtual));
            let context = pg!(CreateExprContext(pg!(CreateExecutorState())));
            (*context).ecxt_scantuple = pg!(ExecStoreAllNullTuple(slot));
            context
        });
        let parent = std::ptr::null_mut();
        Self {
            keys,
            aggregates,
            quals,
            rechecks: Vec::new(),
            memory,
            initial_states,
            parent,
            context,
        }
    }

    pub fn aggregates(&self) -> &[Aggref<'m>] {
        &self.aggregates
    }

    /// Returns the attribute numbers that the expressions read, with repeats.
    pub fn columns(&self) -> Vec<i16> {
        let exprs = [&self.keys, &self.quals, &self.rechecks].into_iter().flatten().copied();
        exprs
            .chain(self.aggregates.iter().map(|it| it.expr()))
            .flat_map(Expr::vars)
            .map(|it| it.varattno)
            .collect()
    }

    /// Returns the types of the plan node's keys and partial states.
    pub fn output_types(&self) -> Vec<Type> {
        self.keys
            .iter()
            .copied()
            .chain(self.aggregates.iter().map(|it| it.expr()))
            .map(Expr::of_type)
            .collect()
    }

    /// Lends `work` the snapshot of the plan that the expressions belong to. Panics outside a plan.
    pub fn with_snapshot<R>(&self, work: impl FnOnce(&Snapshot) -> R) -> R {
        // SAFETY: a plan node has an executor state, whose snapshot is registered while the node runs.
        work(&Snapshot(unsafe {
            (*self.parent.as_ref().expect("there is a plan").state).es_snapshot
        }))
    }

    pub(super) fn row_memory(&self) -> PerTupleMemory<'m> {
        // SAFETY: the per-tuple memory lasts as long as the `ExprContext`, and is never lent out.
        PerTupleMemory(unsafe { MemoryContext::from_raw((*self.context).ecxt_per_tuple_memory) })
    }
}

/// Returns an aggregate's `agginitval` as a `Const` of its resolved transition type.
fn initial_state<'m>(aggregate: Aggref<'m>, memory: MemoryContext<'m>) -> Expr<'m> {
    let row = SysCacheTuple::<PgAggregate>::find(aggregate.function()).expect("it is an aggregate");
    let (declared, initval): (Oid, Option<Vec<u8>>) =
        row.with_row(|row| (row.get("aggtranstype"), row.nullable("agginitval")));
    let mut inputs: Vec<_> = aggregate.arguments().iter().map(|it| it.type_oid()).collect();
    // SAFETY: `inputs` has the length that is passed, and a type's input function returns a value of that type.
    unsafe {
        let oid = resolve_aggregate_transtype(
            aggregate.function(),
            declared,
            inputs.as_mut_ptr(),
            inputs.len() as i32,
        );
        let of_type = Type::of(oid);
        Expr::build(memory, || {
            let value = initval.map(|initval| {
                let (mut input, mut ioparam) = (Oid::INVALID, Oid::INVALID);
                pg!(getTypeInputInfo(oid, &mut input, &mut ioparam));
                pg!(OidInputFunctionCall(input, text::cstring(&initval), ioparam, -1))
            });
            let (datum, len) = (value.unwrap_or(pg_sys::Datum::null()), of_type.len.into());
            pg!(makeConst(
                oid,
                -1,
                Oid::INVALID,
                len,
                datum,
                value.is_none(),
                of_type.is_by_value()
            ))
        })
    }
}
