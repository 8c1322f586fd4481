//! Visiting every node of a tree that has not been planned.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, RangeTblEntry};

use crate::pg::bridge::guard;
use crate::pg::nodes::{cast, pointers};

#[derive(Clone, Copy)]
pub(super) struct Place {
    pub(super) node: *mut Node,
    /// Whether the node is inside a row security policy or a security barrier view.
    pub(super) guards_access: bool,
}

/// Gives `visit` the root and all that is under it, subqueries included. It keeps a list of the
/// nodes that are waiting, so that no depth of nesting can use up the stack.
///
/// # Safety
/// `root` must be a live query or expression, which `visit` must not change.
pub(super) unsafe fn walk(root: *mut Node, mut visit: impl FnMut(Place)) {
    let mut waiting = vec![Place { node: root, guards_access: false }];
    let mut children = Vec::new();
    while let Some(mut place) = waiting.pop() {
        visit(place);
        let list = (&raw mut children).cast::<c_void>();
        // SAFETY: each kind of node goes to its own walker, which passes `list` to `collect`.
        unsafe {
            if let Some(query) = cast::<pg_sys::Query>(place.node) {
                let flags = pg_sys::QTW_IGNORE_RANGE_TABLE as i32;
                pg_sys::query_tree_walker(place.node.cast(), Some(collect), list, flags);
                children.extend(pointers::<Node>(query.rtable));
            } else if let Some(entry) = cast::<RangeTblEntry>(place.node) {
                place.guards_access |= entry.security_barrier || !entry.securityQuals.is_null();
                pg_sys::range_table_entry_walker(place.node.cast(), Some(collect), list, 0);
            } else {
                pg_sys::expression_tree_walker(place.node, Some(collect), list);
            }
        }
        waiting.extend(children.drain(..).map(|node| Place { node, ..place }));
    }
}

/// A walker that notes a node's children, and goes no deeper.
unsafe extern "C-unwind" fn collect(node: *mut Node, list: *mut c_void) -> bool {
    // SAFETY: `list` is the vector of `walk`, and this frame has nothing to drop.
    unsafe {
        guard(|| {
            (*list.cast::<Vec<*mut Node>>()).extend((!node.is_null()).then_some(node));
            Ok(false)
        })
    }
}
