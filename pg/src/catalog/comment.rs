//! The comments on a relation and its columns, in `pg_description`.

use std::ffi::c_char;

use pgrx::pg_sys::{self, Oid};

use super::Table;
use crate::backend::{text, transaction};

bind!(
    fn GetComment(object: Oid, catalog: Oid, attnum: i32) -> *mut c_char;
    fn CreateComments(object: Oid, catalog: Oid, attnum: i32, comment: *const c_char);
);

impl Table {
    /// Gives a column the comment that a column of another relation has. An attribute number of 0 stands for the
    /// relation itself.
    pub fn copy_comment(&self, attnum: i16, from: &Self, from_attnum: i16) {
        let catalog = pg_sys::RelationRelationId;
        // SAFETY: the comment is null or a C string.
        unsafe {
            CreateComments(
                self.oid,
                catalog,
                attnum.into(),
                GetComment(from.oid, catalog, from_attnum.into()),
            )
        };
        transaction::increment_command_counter();
    }

    pub fn column_comment(&self, attnum: i16) -> Option<String> {
        // SAFETY: the result is null or a C string.
        let comment =
            unsafe { text::owned(GetComment(self.oid, pg_sys::RelationRelationId, attnum.into())) };
        comment.map(|it| text::display(it.as_bytes()))
    }

    /// Sets or removes a column's comment. This checks no privilege, and takes no lock on the table.
    pub fn set_column_comment(&self, attnum: i16, comment: Option<&str>) {
        let comment = text::to_server(comment.unwrap_or_default());
        // SAFETY: the string is terminated, and an empty one removes the comment.
        unsafe {
            CreateComments(self.oid, pg_sys::RelationRelationId, attnum.into(), comment.as_ptr())
        };
        transaction::increment_command_counter();
    }
}
