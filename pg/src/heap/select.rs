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
    /// The table must be locked, and be varno 1. Its partitions are read too, but no other children. The query is planned
    /// as the table's owner, and run as the current user. An error from `visit` is raised.
    pub fn select(
        &self,
        table: &Table,
        outputs: &[Expr<'_>],
        quals: &[Expr<'_>],
        mut visit: impl FnMut(&[Option<Value<'_>>]) -> Result<()>,
    ) {
        // SAFETY: these are the steps of `_SPI_pquery` and `ExecutePlan`. A row's values are lent only while the row
        // is in its slot. After an error, the transaction's abort releases the executor's resources.
        scratch(|memory| unsafe {
            // The planner and partition pruning go by the active snapshot.
            pg!(PushActiveSnapshot(self.0));
            let query = query(table, outputs, quals, memory);
            // Planning evaluates the constant parts of the table's index expressions and partition keys.
            let plan = as_role_with(table.owner, &[], || {
                pg!(pg_plan_query(query, c"".as_ptr(), 0, null_mut()))
            });
            let (text, receiver) = (c"".as_ptr(), pg_sys::None_Receiver);
            let query = pg!(CreateQueryDesc(
                plan,
                text,
                self.0,
                null_mut(),
                receiver,
                null_mut(),
                null_mut(),
                0
            ));
            pg!(standard_ExecutorStart(query, pg_sys::EXEC_FLAG_SKIP_TRIGGERS as i32));
            let (node, mut values) = ((*query).planstate, Vec::new());
            let executor_memory = MemoryContext::from_raw((*(*query).estate).es_query_cxt);
            loop {
                let next = (*node).ExecProcNode.expect("a plan node can be run");
                let slot = executor_memory.run(|| protect(|| next(node)));
                if slot.is_null() || u32::from((*slot).tts_flags) & pg_sys::TTS_FLAG_EMPTY != 0 {
                    break;
                }
                if ((*slot).tts_nvalid as usize) < outputs.len() {
                    pg!(slot_getsomeattrs_int(slot, outputs.len() as i32));
                }
                values.clear();
                values.extend(slot_values(slot, memory));
                visit(&values).unwrap_or_else(|error| error.raise());
            }
            pg!(standard_ExecutorFinish(query));
            pg!(standard_ExecutorEnd(query));
            pg!(FreeQueryDesc(query));
            pg!(PopActiveSnapshot());
        });
    }
}

/// Builds the `Query` for [`Snapshot::select`] in `memory`, which must be the current context.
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
