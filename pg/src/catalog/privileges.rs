//! The access control lists of a relation and its columns.

use std::ptr::null_mut;

use pgrx::pg_sys::{self, FormData_pg_attribute, FormData_pg_class, Oid};

use super::cache::CatalogForm;
use super::{SysCacheTuple, Table};
use crate::Value;
use crate::backend::memory::scratch;

/// Returns the roles that an ACL names, from `aclmembers`: a sorted array in the current memory context, and its
/// length.
fn members_of(acl: Option<Value<'_>>) -> (*mut Oid, i32) {
    let mut roles = null_mut();
    // SAFETY: the callers pass only ACLs, and the function takes a null one for empty.
    let count = unsafe { pg!(aclmembers(acl.map_or(null_mut(), |it| it.detoasted()), &mut roles)) };
    (roles, count)
}

impl Table {
    /// Returns the roles other than the owner that the relation's ACL names.
    pub fn grantees(&self) -> Vec<Oid> {
        let class = SysCacheTuple::<FormData_pg_class>::find(self.oid);
        let Some((roles, count)) =
            class.map(|it| it.with_row(|row| members_of(row.nullable("relacl"))))
        else {
            return Vec::new();
        };
        // SAFETY: the array has so many elements.
        (0..count as usize)
            .map(|i| unsafe { *roles.add(i) })
            .filter(|&it| it != self.owner)
            .collect()
    }

    /// Replaces a column's privileges with those of a column of another relation, which must have the same owner. An
    /// attribute number of 0 stands for the relation itself. Unlike GRANT, this keeps each privilege's grantor.
    pub fn copy_privileges(&self, attnum: i16, from: &Self, from_attnum: i16) {
        assert!(self.owner == from.owner && (attnum == 0) == (from_attnum == 0));
        match attnum {
            0 => self.copy_acl::<FormData_pg_class>("relacl", [from.oid, self.oid], 0),
            _ => self.copy_acl::<FormData_pg_attribute>(
                "attacl",
                [(from.oid, from_attnum), (self.oid, attnum)],
                attnum,
            ),
        }
    }

    /// Takes the last steps of `ExecGrant_Relation`: stores the ACL, and updates `pg_shdepend`.
    fn copy_acl<T: CatalogForm>(&self, field: &'static str, keys: [T::Key; 2], attnum: i16) {
        let [from, to] =
            keys.map(|key| SysCacheTuple::<T>::find(key).expect("the relation is locked"));
        scratch(|memory| {
            let [new, old] = [&from, &to]
                .map(|it| it.with_row(|row| Some(row.nullable::<Value>(field)?.copy(memory))));
            to.update(&[(field, &new)]);
            let ((old, old_count), (new, new_count)) = (members_of(old), members_of(new));
            // SAFETY: both arrays are from `aclmembers`, and the function frees them.
            unsafe {
                let (catalog, attnum) = (pg_sys::RelationRelationId, attnum.into());
                pg!(updateAclDependencies(
                    catalog, self.oid, attnum, self.owner, old_count, old, new_count, new
                ));
            }
        });
    }
}
