//! Visiting every node of a tree.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Node, RangeTblEntry};

use super::{cast, pointers};
use crate::backend::bridge::{guard, protect};
use crate::backend::{allocator, check_for_interrupts};

type Visitor = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> bool;
type Mutator = unsafe extern "C-unwind" fn(*mut Node, *mut c_void) -> *mut Node;

unsafe extern "C-unwind" {
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_mutator_impl")]
    fn expression_tree_mutator(node: *mut Node, step: Mutator, state: *mut c_void) -> *mut Node;
    #[cfg_attr(not(feature = "pg15"), link_name = "expression_tree_walker_impl")]
    fn expression_tree_walker(node: *mut Node, visit: Visitor, state: *mut c_void) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "query_tree_walker_impl")]
    fn query_tree_walker(node: *mut Node, visit: Visitor, state: *mut c_void, flags: u32) -> bool;
    #[cfg_attr(not(feature = "pg15"), link_name = "range_table_entry_walker_impl")]
    fn range_table_entry_walker(
        node: *mut Node,
        visit: Visitor,
        state: *mut c_void,
        flags: u32,
    ) -> bool;
}

/// Walks a tree in pre-order, from left to right. If `visit` returns a state for a node, the node's children
/// are visited with that state, and otherwise they are skipped. The walk keeps its own stack, so that no
/// depth of nesting can overflow the C stack. It checks for interrupts at each node.
///
/// # Safety
/// `root` must be a live query or expression, or a list of them.
pub(super) unsafe fn walk<S: Copy>(
    root: *mut Node,
    state: S,
    mut visit: impl FnMut(*mut Node, S) -> Option<S>,
) {
    let mut waiting = vec![(root, state)];
    let mut children = Vec::<*mut Node>::new();
    while let Some((node, state)) = waiting.pop() {
        check_for_interrupts();
        let Some(state) = visit(node, state) else { continue };
        let list = (&raw mut children).cast::<c_void>();
        // SAFETY: each kind of node goes to its own walker, which passes `list` to `collect`.
        unsafe {
            if let Some(query) = cast::<pg_sys::Query>(node) {
                protect(|| query_tree_walker(node, collect, list, pg_sys::QTW_IGNORE_RANGE_TABLE));
                children.extend(pointers::<Node>(query.rtable));
            } else if cast::<RangeTblEntry>(node).is_some() {
                protect(|| range_table_entry_walker(node, collect, list, 0));
            } else {
                protect(|| expression_tree_walker(node, collect, list));
            }
        }
        allocator::reserve(&mut waiting, children.len());
        waiting.extend(children.drain(..).rev().map(|child| (child, state)));
    }
}

/// A walker callback that appends a node to `list`, and does not recurse.
unsafe extern "C-unwind" fn collect(node: *mut Node, list: *mut c_void) -> bool {
    if !node.is_null() {
        // SAFETY: `list` is the vector of `walk`, and this frame has nothing to drop.
        unsafe {
            let list = &mut *list.cast::<Vec<*mut Node>>();
            guard(|| {
                allocator::reserve(list, 1);
                list.push(node);
                Ok(())
            });
        }
    }
    false
}

/// A callback that returns a node's replacement, or `None` to have the node copied and its children visited.
pub(super) type Replace<'a> = &'a mut dyn FnMut(*mut Node) -> Option<*mut Node>;

/// Copies a tree into the current memory context with `expression_tree_mutator`, replacing some nodes. It
/// does not enter subqueries.
///
/// # Safety
/// `root` must be a live expression, and each replacement must have the type of the node that it replaces.
pub(super) unsafe fn rewrite(root: *mut Node, mut replace: Replace<'_>) -> *mut Node {
    unsafe extern "C-unwind" fn step(node: *mut Node, replace: *mut c_void) -> *mut Node {
        // SAFETY: `replace` points to the callback that `rewrite` was given. This frame has nothing to drop.
        unsafe {
            if node.is_null() || (*node).type_ == pg_sys::NodeTag::T_Query {
                return node;
            }
            // Neither of these is an expression with a type.
            let is_list =
                [pg_sys::NodeTag::T_List, pg_sys::NodeTag::T_CaseWhen].contains(&(*node).type_);
            let new = guard(|| {
                check_for_interrupts();
                Ok(if is_list { None } else { (*replace.cast::<Replace>())(node) })
            });
            new.unwrap_or_else(|| expression_tree_mutator(node, step, replace))
        }
    }
    let replace = (&raw mut replace).cast();
    // SAFETY: the caller vouches for the tree.
    unsafe { protect(|| step(root, replace)) }
}
