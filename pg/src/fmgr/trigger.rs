//! Calls of a trigger, and calls from the `WHEN` condition of a row-level trigger, which sees each row as it is
//! written.

use pgrx::pg_sys::{self, Datum, Oid};

use super::{Call, ToDatum, Value};
use crate::Type;
use crate::backend::lock::LockMode;
use crate::catalog::Relation;
use crate::nodes::{Expr, cast};

/// Which system column of the trigger's row, if any, is passed as an argument in a `WHEN` condition.
#[derive(Clone, Copy, PartialEq)]
pub enum TriggerArgument {
    /// `OLD.tableoid` or `NEW.tableoid`. A trigger reads these through `INNER_VAR` and `OUTER_VAR`. A plan never
    /// reads a system column that way, so no query can imitate such an argument.
    TableOid,
    /// `OLD.ctid`.
    Ctid,
    Other,
}

#[derive(Clone, Copy, PartialEq)]
pub enum TriggerEvent {
    Insert,
    Delete,
    Other,
}

/// A trigger's `tg_trigtuple`, or a null pointer, as its function's result.
pub struct TriggerTuple<'a>(Option<&'a pg_sys::TriggerData>);

impl ToDatum for TriggerTuple<'_> {
    fn to_datum(&self, wanted: Type) -> Option<Datum> {
        assert_eq!(wanted.oid(), pg_sys::TRIGGEROID);
        Some(self.0.map_or(Datum::null(), |it| it.tg_trigtuple.into()))
    }
}

impl Call {
    /// Returns which system column the argument at `index` is, judging by the call's `fn_expr`.
    pub fn trigger_argument(&self, index: usize) -> TriggerArgument {
        // SAFETY: `fn_expr` is null, or is the live expression of this call.
        let call = unsafe { (*(*self.info).flinfo).fn_expr.as_mut() }
            .map(|it| unsafe { Expr::new(it, self.memory()) });
        let Some(call) = call.and_then(|it| it.node::<pg_sys::FuncExpr>()) else {
            return TriggerArgument::Other;
        };
        // SAFETY: a call's arguments are expressions.
        let arguments = unsafe { Expr::all(call.args, self.memory()) };
        let var = arguments.get(index).and_then(|it| it.node::<pg_sys::Var>());
        let of_trigger =
            var.filter(|it| [pg_sys::INNER_VAR, pg_sys::OUTER_VAR].contains(&it.varno));
        match of_trigger.map(|it| it.varattno.into()) {
            Some(pg_sys::TableOidAttributeNumber) => TriggerArgument::TableOid,
            Some(pg_sys::SelfItemPointerAttributeNumber) => TriggerArgument::Ctid,
            _ => TriggerArgument::Other,
        }
    }

    /// Returns the table and the event of the trigger that is being fired, or `None` unless this is the call of one.
    pub fn trigger_event(&self) -> Option<(Oid, TriggerEvent)> {
        // SAFETY: a trigger's data has its open relation.
        unsafe {
            let data = cast::<pg_sys::TriggerData>(self.caller())?;
            let event = match data.tg_event & pg_sys::TRIGGER_EVENT_OPMASK {
                pg_sys::TRIGGER_EVENT_INSERT => TriggerEvent::Insert,
                pg_sys::TRIGGER_EVENT_DELETE => TriggerEvent::Delete,
                _ => TriggerEvent::Other,
            };
            Some(((*data.tg_relation).rd_id, event))
        }
    }

    /// Returns the result with which a trigger accepts its row as it is, or else skips it.
    pub fn trigger_tuple(&self, accepts: bool) -> TriggerTuple<'_> {
        // SAFETY: the call's context is null or a live node.
        TriggerTuple(unsafe { cast::<pg_sys::TriggerData>(self.caller()) }.filter(|_| accepts))
    }

    /// Whether the row that has just been deleted was moved to another partition by an UPDATE. The arguments at
    /// `table` and `table + 1` must be the row's `tableoid` and `ctid`.
    pub fn was_row_moved(&self, table: usize) -> bool {
        let (oid, ctid): (Oid, Value) = (self.get(table), self.get(table + 1));
        assert!(ctid.of_type().oid() == pg_sys::TIDOID);
        let Some(relation) = Relation::open(oid, LockMode::AccessShare).filter(Relation::is_heap)
        else {
            return false;
        };
        let (mut buffer, any) = (0, &raw mut pg_sys::SnapshotAnyData);
        // SAFETY: a TID beyond the table's end raises an error. We have deleted the tuple, so nobody else changes
        // it, and it does not move while its page is pinned.
        unsafe {
            let mut row =
                pg_sys::HeapTupleData { t_self: *ctid.datum.cast_mut_ptr(), ..Default::default() };
            if !pg!(heap_fetch(relation.raw(), any, &mut row, &mut buffer, false)) {
                return false;
            }
            let next = (*row.t_data).t_ctid;
            pg!(ReleaseBuffer(buffer));
            u32::from(next.ip_posid) == pg_sys::MovedPartitionsOffsetNumber
        }
    }
}
