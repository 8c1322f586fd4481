//! The planner hook. Before the join order is searched for, it finds the equi-joins whose keys
//! overlap less than PostgreSQL assumes, and leaves a lower selectivity in their clauses' caches.

mod correction;
mod key;

use std::sync::OnceLock;

use pgrx::pg_sys::{self, List, PlannerInfo, RelOptInfo, RestrictInfo};
use pgrx::{GucContext, GucFlags, GucRegistry, GucSetting};

use crate::error::Result;
use crate::pg::nodes::{cast, pointers};
use crate::statistics::cache;
use crate::statistics::catalog::Catalog;
use correction::Correction;
use key::Key;

static ENABLED: GucSetting<bool> = GucSetting::<bool>::new(true);
static PREVIOUS_HOOK: OnceLock<pg_sys::join_search_hook_type> = OnceLock::new();

unsafe extern "C-unwind" {
    // Declared without pgrx's guard, so that their errors pass by with their context intact.
    fn standard_join_search(
        root: *mut PlannerInfo,
        levels: i32,
        rels: *mut List,
    ) -> *mut RelOptInfo;
    fn geqo(root: *mut PlannerInfo, levels: i32, rels: *mut List) -> *mut RelOptInfo;
}

pub fn install() {
    GucRegistry::define_bool_guc(
        c"hyperbit.enable_planner",
        c"Corrects join estimates for the measured overlap of their keys.",
        c"Applies to equi-joins of columns that hyperbit_analyze has measured.",
        &ENABLED,
        GucContext::Userset,
        GucFlags::EXPLAIN,
    );
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        PREVIOUS_HOOK.get_or_init(|| pg_sys::join_search_hook);
        pg_sys::join_search_hook = Some(join_search);
    }
}

unsafe extern "C-unwind" fn join_search(
    root: *mut PlannerInfo,
    levels: i32,
    rels: *mut List,
) -> *mut RelOptInfo {
    // SAFETY: the planner passes its live state. This frame has nothing to drop, so an error may
    // jump over it.
    unsafe {
        crate::pg::error::guard(|| match ENABLED.get().then(cache::catalog).flatten() {
            Some(catalog) => correct_joins(Planner(root), catalog),
            None => Ok(()),
        });
        match PREVIOUS_HOOK.get().copied().flatten() {
            Some(previous) => previous(root, levels, rels),
            None if pg_sys::enable_geqo && levels >= pg_sys::geqo_threshold => {
                geqo(root, levels, rels)
            }
            None => standard_join_search(root, levels, rels),
        }
    }
}

/// The planner's state during the hook. Every node that it leads to lives until planning ends.
#[derive(Clone, Copy)]
struct Planner(*mut PlannerInfo);

/// It works from PostgreSQL's own estimates each time, so it may run more than once for a query.
fn correct_joins(planner: Planner, catalog: Catalog) -> Result<()> {
    implied_joins(planner, catalog)?.iter().for_each(Correction::apply);
    outer_joins(planner, catalog)?.iter().for_each(Correction::apply);
    Ok(())
}

/// Inner joins and semi-joins, whose clauses the planner has gathered in equivalence classes.
fn implied_joins(planner: Planner, catalog: Catalog) -> Result<Vec<Correction>> {
    let mut chosen = Vec::new();
    // SAFETY: these are lists of classes, and of their members.
    for class in unsafe {
        pointers::<pg_sys::EquivalenceClass>((*planner.0).eq_classes).map(|class| &*class)
    } {
        if class.ec_has_const || class.ec_has_volatile || class.ec_broken {
            continue;
        }
        // SAFETY: as above, and each member has an expression.
        let keys: Vec<Key> = unsafe {
            let members =
                pointers::<pg_sys::EquivalenceMember>(class.ec_members).map(|member| &*member);
            members
                .filter(|member| !member.em_is_child)
                .filter_map(|member| Key::of(planner, catalog, member.em_expr))
                .collect()
        };
        let mut candidates = Vec::new();
        for (i, b) in keys.iter().enumerate() {
            for a in &keys[..i] {
                candidates.extend(Correction::of(catalog, [a, b], class.ec_collation, false)?);
            }
        }
        // Three tables on one key may all share the same few values, and two corrections would
        // then count that twice. Take one: the earliest pair that is nearly the strongest, since
        // the size of a larger join is worked out from its earliest tables.
        let least = candidates.iter().map(|candidate| candidate.factor).fold(1.0, f64::min);
        chosen.extend(candidates.into_iter().find(|candidate| candidate.factor <= 2.0 * least));
    }
    Ok(chosen)
}

/// Outer joins and anti-joins, whose clauses stay as they were written.
fn outer_joins(planner: Planner, catalog: Catalog) -> Result<Vec<Correction>> {
    let mut corrections = Vec::new();
    // SAFETY: the array has a null or a relation in each place, and `joininfo` lists clauses.
    unsafe {
        let root = &*planner.0;
        let relations =
            std::slice::from_raw_parts(root.simple_rel_array, root.simple_rel_array_size as usize);
        let is_base =
            |relation: &&RelOptInfo| relation.reloptkind == pg_sys::RelOptKind::RELOPT_BASEREL;
        for relation in relations.iter().filter_map(|relation| relation.as_ref()).filter(is_base) {
            for clause in pointers::<RestrictInfo>(relation.joininfo) {
                let Some((operator, [a, b])) = equality(clause) else { continue };
                // Each clause is listed under both its relations.
                let a = Key::of(planner, catalog, a)
                    .filter(|key| key.relation_index() == relation.relid);
                if let Some((a, b)) = a.and_then(|a| Some((a, Key::of(planner, catalog, b)?))) {
                    corrections.extend(Correction::of(
                        catalog,
                        [&a, &b],
                        operator.inputcollid,
                        true,
                    )?);
                }
            }
        }
    }
    Ok(corrections)
}

/// A clause's operator and operands, if it is an equality that a B-tree knows.
///
/// # Safety
/// `clause` must be live.
unsafe fn equality<'a>(
    clause: *mut RestrictInfo,
) -> Option<(&'a pg_sys::OpExpr, [*mut pg_sys::Expr; 2])> {
    // SAFETY: the caller passes a live clause, and an operator's arguments are expressions.
    unsafe {
        let operator = cast::<pg_sys::OpExpr>((*clause).clause)
            .filter(|_| !(*clause).mergeopfamilies.is_null())?;
        let mut operands = pointers(operator.args);
        Some((operator, [operands.next()?, operands.next()?]))
    }
}
