//! Reading the rows of a table that meet some quals, through the planner and the executor. So indexes and partition
//! pruning are used as they are for a query, but no privilege is checked and no policy applies.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, NodeTag, Oid, TupleTableSlot};

use super::Snapshot;
use crate::backend::bridge::protect;
use crate::backend::lock::LockMode;
use crate::backend::memory::scratch;
use crate::backend::transaction::as_role_with;
use crate::catalog::Table;
use crate::fmgr::TupleDescriptor;
use crate::nodes::{Expr, list};
use crate::{MemoryContext, Result, Type, Value};

/// `BOOTSTRAP_SUPERUSERID`, which has every privilege.
const BOOTSTRAP_SUPERUSER: Oid = Oid::from_u32(10);

impl Snapshot {
    /// Runs `SELECT outputs FROM table WHERE quals` under this snapshot, and calls `visit` with each row's values.
    /// The table must be locked, and be varno 1. Its partitions are read too, but no other children. The query is
    /// planned as the table's owner, and run as the current user. An error from `visit` is raised.
    pub fn select(
        &self,
        table: &Table,
        outputs: &[Expr<'_>],
        quals: &[Expr<'_>],
        visit: impl FnMut(&[Option<Value<'_>>]) -> Result<()>,
    ) {
        scratch(|memory| {
            // Planning evaluates the constant parts of the table's index expressions and partition keys.
            let plan = || TableQuery::plan(table, outputs, quals, None, self, memory);
            as_role_with(table.owner, &[], plan).run(None, visit)
        });
    }

    /// Whether a table has a row that meets some quals. The rules of [`Self::select`] apply.
    pub fn exists(&self, table: &Table, quals: &[Expr<'_>]) -> bool {
        scratch(|memory| {
            let plan = || TableQuery::plan(table, &[], quals, None, self, memory);
            !as_role_with(table.owner, &[], plan).run_while(None, |_| false)
        })
    }
}

/// A plan for `SELECT outputs FROM table WHERE quals`, which may also have `column BETWEEN $1 AND $2`.
pub struct TableQuery<'a> {
    plan: *mut pg_sys::PlannedStmt,
    /// The type of the column, if the plan has those parameters.
    ranged: Option<Type>,
    outputs: usize,
    snapshot: &'a Snapshot,
}

impl<'a> TableQuery<'a> {
    /// Plans the query in `memory`, as the current user. The rules of [`Snapshot::select`] apply, and no expression
    /// may have a parameter. If `range` is given, it has a column that is stored as an integer, and the ends of the
    /// range for which the plan is to be best.
    pub fn plan(
        table: &Table,
        outputs: &[Expr<'_>],
        quals: &[Expr<'_>],
        range: Option<(Expr<'_>, [i64; 2])>,
        snapshot: &'a Snapshot,
        memory: MemoryContext<'a>,
    ) -> Self {
        assert!(!outputs.iter().chain(quals).any(|it| it.any(Expr::is_parameter)));
        let ranged = range.map(|it| it.0.of_type());
        let mut quals: Vec<_> = quals.iter().map(|it| it.copy_into(memory)).collect();
        quals.extend(range.into_iter().flat_map(|it| it.0.copy_into(memory).between_parameters()));
        // SAFETY: the planner and partition pruning go by the active snapshot. After an error, the abort pops it.
        memory.run(|| unsafe {
            pg!(PushActiveSnapshot(snapshot.0));
            let parameters = parameters(ranged, range.map(|it| it.1));
            let plan = pg!(pg_plan_query(
                query(table, outputs, &quals, memory),
                c"".as_ptr(),
                0,
                parameters
            ));
            pg!(PopActiveSnapshot());
            Self { plan, ranged, outputs: outputs.len(), snapshot }
        })
    }

    /// Returns the plan's estimated total cost.
    pub fn cost(&self) -> f64 {
        // SAFETY: a planned query has a tree.
        unsafe { (*(*self.plan).planTree).total_cost }
    }

    /// Runs the query, and calls `visit` with each row's values. `range` must be given if it was planned with one. An
    /// error from `visit` is raised.
    pub fn run(
        &self,
        range: Option<[i64; 2]>,
        mut visit: impl FnMut(&[Option<Value<'_>>]) -> Result<()>,
    ) {
        self.run_while(range, |values| {
            visit(values).unwrap_or_else(|error| error.raise());
            true
        });
    }

    /// Runs the query until `visit` returns false. Returns whether it reached the end.
    fn run_while(
        &self,
        range: Option<[i64; 2]>,
        mut visit: impl FnMut(&[Option<Value<'_>>]) -> bool,
    ) -> bool {
        // SAFETY: these are the steps of `_SPI_pquery` and `ExecutePlan`. A row's values are lent only while the row
        // is in its slot. After an error, the transaction's abort releases the executor's resources.
        scratch(|memory| unsafe {
            pg!(PushActiveSnapshot(self.snapshot.0));
            let (plan, parameters) = (self.plan, parameters(self.ranged, range));
            let (text, receiver) = (c"".as_ptr(), pg_sys::None_Receiver);
            let query = pg!(CreateQueryDesc(
                plan,
                text,
                self.snapshot.0,
                null_mut(),
                receiver,
                parameters,
                null_mut(),
                0
            ));
            pg!(standard_ExecutorStart(query, pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32));
            let (node, mut values) = ((*query).planstate, Vec::new());
            let executor_memory = MemoryContext::from_raw((*(*query).estate).es_query_cxt);
            let is_complete = loop {
                let next = (*node).ExecProcNode.expect("a plan node can be run");
                let slot = executor_memory.run(|| protect(|| next(node)));
                if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    break true;
                }
                if ((*slot).tts_nvalid as usize) < self.outputs {
                    pg!(slot_getsomeattrs_int(slot, self.outputs as i32));
                }
                values.clear();
                values.extend(slot_values(slot, memory));
                if !visit(&values) {
                    break false;
                }
            };
            pg!(standard_ExecutorFinish(query));
            pg!(standard_ExecutorEnd(query));
            pg!(FreeQueryDesc(query));
            pg!(PopActiveSnapshot());
            is_complete
        })
    }
}

/// Makes the values of `$1` and `$2`, in the current memory context. They are not marked as constants, so the planner
/// uses them only for its estimates.
fn parameters(of_type: Option<Type>, range: Option<[i64; 2]>) -> pg_sys::ParamListInfo {
    assert_eq!(of_type.is_some(), range.is_some());
    let Some((of_type, range)) = of_type.zip(range) else { return null_mut() };
    assert!(of_type.is_by_value());
    // SAFETY: the list is made with room for two values.
    unsafe {
        let list = pg!(makeParamList(2));
        for (param, end) in (*list).params.as_mut_slice(2).iter_mut().zip(range) {
            *param = pg_sys::ParamExternData {
                value: end.into(),
                isnull: false,
                pflags: 0,
                ptype: of_type.oid(),
            };
        }
        list
    }
}

/// Builds the `Query` for [`TableQuery::plan`] in `memory`, which must be the current context.
fn query(
    table: &Table,
    outputs: &[Expr<'_>],
    quals: &[Expr<'_>],
    memory: MemoryContext<'_>,
) -> *mut pg_sys::Query {
    let (relation, lock) = (table.open(), LockMode::AccessShare as i32);
    // SAFETY: the relation is open. The planner changes its input, so it is given copies of the expressions.
    unsafe {
        let copy = |expr: &Expr| pg!(copyObjectImpl(expr.raw.cast()));
        let state = pg!(make_parsestate(null_mut()));
        let has_children = table.is_partitioned();
        let item = pg!(addRangeTableEntryForRelation(
            state,
            relation.raw(),
            lock,
            null_mut(),
            has_children,
            true
        ));
        #[cfg(feature = "pg15")]
        let permissions = &mut *(*item).p_rte;
        #[cfg(not(feature = "pg15"))]
        let permissions = &mut *(*item).p_perminfo;
        permissions.checkAsUser = BOOTSTRAP_SUPERUSER;

        let from = memory.keep(pg_sys::RangeTblRef { type_: NodeTag::T_RangeTblRef, rtindex: 1 });
        let qual = pg!(make_ands_explicit(list(quals.iter().map(copy))));
        let entry =
            |(resno, output)| pg!(makeTargetEntry(copy(output).cast(), resno, null_mut(), false));
        memory.keep(pg_sys::Query {
            type_: NodeTag::T_Query,
            commandType: pg_sys::CmdType::CMD_SELECT,
            canSetTag: true,
            rtable: (*state).p_rtable,
            #[cfg(not(feature = "pg15"))]
            rteperminfos: (*state).p_rteperminfos,
            jointree: pg!(makeFromExpr(list([std::ptr::from_mut(from)]), qual.cast())),
            targetList: list((1..).zip(outputs).map(entry)),
            ..Default::default()
        })
    }
}

/// Returns the values in a slot.
///
/// # Safety
/// All the slot's attributes must have been deformed, and its row must stay for `'a`.
pub(super) unsafe fn slot_values<'a>(
    slot: *mut TupleTableSlot,
    memory: MemoryContext<'a>,
) -> impl Iterator<Item = Option<Value<'a>>> {
    // SAFETY: the caller vouches for the slot, whose descriptor gives each value's type.
    unsafe {
        let attributes = TupleDescriptor::new((*slot).tts_tupleDescriptor).attributes();
        attributes.iter().enumerate().map(move |(index, attribute)| {
            let value =
                || Value::new(*(*slot).tts_values.add(index), Type::of(attribute.atttypid), memory);
            (!*(*slot).tts_isnull.add(index)).then(value)
        })
    }
}
