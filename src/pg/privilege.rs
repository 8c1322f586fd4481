//! The user's rights on functions.

use pgrx::pg_sys::{self, Oid};

/// Whether the user may call a function. If not, evaluating it in the ordinary way raises the error.
pub fn may_call(function: Oid) -> bool {
    // SAFETY: it raises an error if there is no such function.
    unsafe {
        let (user, right) = (pg!(GetUserId()), pg_sys::ACL_EXECUTE as pg_sys::AclMode);
        #[cfg(feature = "pg15")]
        let access = pg!(pg_proc_aclcheck(function, user, right));
        #[cfg(not(feature = "pg15"))]
        let access = pg!(object_aclcheck(pg_sys::ProcedureRelationId, function, user, right));
        access == pg_sys::AclResult::ACLCHECK_OK
    }
}
