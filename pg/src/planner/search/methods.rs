//! Making the paths of one join, with a cost model's surcharges.
//!
//! `add_path` drops a path as soon as it gets a cheaper one, so the survivor may just be the path whose cost
//! PostgreSQL underestimates most. So we have PostgreSQL make the paths of one join method at a time, and
//! compare them with those of other methods only after adding their surcharges.

use pgrx::pg_sys::{self, NodeTag, RestrictInfo};

use super::CostModel;
use super::hooks::JoinOffer;
use crate::nodes::pointers;
use crate::planner::overrides::{Override, PlannerGucs};
use crate::planner::path::DetachedPaths;
use crate::planner::{Clause, Path, PathKind};

/// The join method that one call of `add_paths_to_joinrel` is limited to.
#[derive(Clone, Copy, PartialEq)]
enum Round {
    /// Nested loops, with Memoize where PostgreSQL thinks that it pays.
    NestLoop,
    NestLoopWithoutMemoize,
    HashJoin,
    MergeJoin,
}

pub(super) fn add_paths(offer: &JoinOffer, cost_model: &dyn CostModel) {
    let add = |paths: DetachedPaths, kind: NodeTag| {
        // SAFETY: the paths are new.
        unsafe {
            let of_kind = |path: Path| (*path.raw()).type_ == kind;
            paths.add_to(offer.rel, |path| of_kind(path).then(|| cost_model.surcharge(path))?);
        }
    };
    let loops = paths(offer, Round::NestLoop);
    if has_memoize(offer, &loops) {
        add(paths(offer, Round::NestLoopWithoutMemoize), NodeTag::T_NestPath);
    }
    add(loops, NodeTag::T_NestPath);
    add(paths(offer, Round::HashJoin), NodeTag::T_HashPath);
    if cost_model.pruner().is_none_or(|pruner| offer.show(|it| pruner.may_merge_join_win(it))) {
        add(paths(offer, Round::MergeJoin), NodeTag::T_MergePath);
    }
    offer.call_previous_hook();
}

fn paths(offer: &JoinOffer, round: Round) -> DetachedPaths {
    let is_loop = matches!(round, Round::NestLoop | Round::NestLoopWithoutMemoize);
    let _settings = PlannerGucs::change(|it| {
        it.nestloop &= is_loop;
        it.memoize &= round == Round::NestLoop;
        it.material &= round != Round::HashJoin;
        it.hashjoin &= round == Round::HashJoin;
        it.mergejoin &= round == Round::MergeJoin;
    });
    // SAFETY: the relations and the clauses outlive the overrides.
    unsafe {
        // `enable_nestloop` only adds a penalty, so we prevent nested loops by hiding a list. They need both
        // the outer side's `pathlist` and the inner side's `cheapest_parameterized_paths`. Hash joins don't
        // need the first, and merge joins don't need the second.
        let _hidden = match round {
            Round::HashJoin => Some(&raw mut (*offer.outer.raw()).pathlist),
            Round::MergeJoin => Some(&raw mut (*offer.inner.raw()).cheapest_parameterized_paths),
            _ => None,
        }
        .map(|list| Override::new(list, std::ptr::null_mut()));
        let clauses =
            if round == Round::HashJoin { offer.join().restrictlist() } else { Vec::new() };
        let _buckets: Vec<_> = clauses.into_iter().flat_map(|it| zero_bucket_sizes(it)).collect();
        offer.paths_apart()
    }
}

fn has_memoize(offer: &JoinOffer, loops: &DetachedPaths) -> bool {
    loops.all().any(|path| {
        // SAFETY: the path is used only here.
        let node = unsafe { Path::new(offer.rel.planner, path) }.kind();
        matches!(node, PathKind::Join { inner, .. } if matches!(inner.kind(), PathKind::Memoize { .. }))
    })
}

/// Overrides a hash clause's cached bucket sizes with 0. PostgreSQL charges every probe for walking a hash bucket
/// as full as one column's top MCV would make it. But a probe walks little more than its matches, which the cost
/// model knows of. The MCV's frequency is still filled in, since `final_cost_hashjoin` uses it to tell when
/// the hash table would exceed its memory.
///
/// # Safety
/// The clause must outlive the result.
unsafe fn zero_bucket_sizes(clause: Clause<'_>) -> Vec<Override<f64>> {
    let (root, raw): (_, *mut RestrictInfo) = (clause.planner.raw(), clause.raw());
    // SAFETY: a clause that can be hashed is an operator with two arguments, and the fields are caches.
    unsafe {
        if !(*raw).can_join || (*raw).hashjoinoperator == pg_sys::Oid::INVALID {
            return Vec::new();
        }
        let arguments = pointers((*(*raw).clause.cast::<pg_sys::OpExpr>()).args);
        let caches = [
            (&raw mut (*raw).left_mcvfreq, &raw mut (*raw).left_bucketsize),
            (&raw mut (*raw).right_mcvfreq, &raw mut (*raw).right_bucketsize),
        ];
        let shorten = |(argument, (frequency, bucket)): (_, (*mut f64, _))| {
            if *frequency < 0.0 {
                pg!(estimate_hash_bucket_stats(root, argument, 1024.0, frequency, &mut 0.0));
            }
            Override::new(bucket, 0.0)
        };
        arguments.zip(caches).map(shorten).collect()
    }
}
