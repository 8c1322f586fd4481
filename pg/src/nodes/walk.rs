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

/// Gives `visit` the root, and then from left to right the children of each node for which it gives
/// a state to pass down. It keeps a list of the nodes that are waiting, so that no depth of nesting
/// can use up the stack. It can be cancelled at any node.
///
/// # Safety
/// `root` must be a live query, expression or list of those.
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

/// Notes a node's child, and goes no deeper.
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

/// Gives a node's replacement, or `None` to have it copied with its children put through the same.
pub(super) type Replace<'a> = &'a mut dyn FnMut(*mut Node) -> Option<*mut Node>;

/// A copy of a tree, in the current memory context, with some nodes replaced. It enters no subquery.
///
/// # Safety
/// `root` must be a live expression, and each replacement one of the same type as what it replaces.
pub(super) unsafe fn rewrite(root: *mut Node, mut replace: Replace<'_>) -> *mut Node {
    unsafe extern "C-unwind" fn step(node: *mut Node, replace: *mut c_void) -> *mut Node {
        // SAFETY: `replace` is that of `rewrite`. This frame has nothing to drop.
        unsafe {
            if node.is_null() || (*node).type_ == pg_sys::NodeTag::T_Query {
                return node;
            }
            let is_list = (*node).type_ == pg_sys::NodeTag::T_List;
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
