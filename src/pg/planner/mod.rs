//! The planner's nodes, as small safe types. Each is made only inside a hook, and leads only to nodes
//! that live until the query has been planned. None may be kept for longer.

mod clause;
pub mod explain;
mod join;
mod rel;
mod run;
pub mod search;

pub use clause::{Clause, Comparison};
pub use join::{Adjustments, Join, JoinKind, Probe, Selectivity};
pub use rel::Rel;
pub use run::Run;

use std::ptr::NonNull;

use pgrx::pg_sys::{self, Oid, PlannerInfo};

use super::expr::Expr;
use super::nodes::pointers;
use crate::pg::bridge::protect;

/// The state of the planning of one query level.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Planner(NonNull<PlannerInfo>);

/// Places in the range table. From PostgreSQL 16, outer joins have places too.
#[derive(Clone, Copy)]
pub struct Relids(pg_sys::Relids);

impl Relids {
    fn words<'a>(self) -> &'a [pg_sys::bitmapword] {
        // SAFETY: a null set is an empty one, and any other has `nwords` words.
        unsafe { self.0.as_ref().map_or(&[], |set| set.words.as_slice(set.nwords as usize)) }
    }

    pub fn iter(self) -> impl Iterator<Item = u32> {
        const BITS: usize = pg_sys::bitmapword::BITS as usize;
        self.words().iter().enumerate().flat_map(|(i, &word)| {
            let rests = std::iter::successors(Some(word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests
                .take_while(|&rest| rest != 0)
                .map(move |rest| (i * BITS) as u32 + rest.trailing_zeros())
        })
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.words().iter().zip(other.words()).any(|(a, b)| a & b != 0)
    }

    pub fn contains(self, place: u32) -> bool {
        self.iter().any(|member| member == place)
    }
}

/// Expressions that the query's inner joins and semi-joins make equal.
pub struct EquivalenceClass {
    pub id: ClassId,
    pub collation: Oid,
    /// Whether they are all equal to a constant, so that each table is filtered and none is joined.
    pub is_constant: bool,
    /// Those that are of one relation, each with that relation's place in the range table.
    pub members: Vec<(u32, Expr)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ClassId(*const pg_sys::EquivalenceClass);

/// An outer join, a semi-join or an anti-join.
#[derive(Clone, Copy)]
pub struct SpecialJoin(NonNull<pg_sys::SpecialJoinInfo>);

impl SpecialJoin {
    fn get(&self) -> &pg_sys::SpecialJoinInfo {
        // SAFETY: see the module's comment.
        unsafe { self.0.as_ref() }
    }

    pub fn kind(self) -> JoinKind {
        JoinKind::of(self.get().jointype)
    }

    /// What its left and right sides must have for it to be made.
    pub fn least_sides(self) -> [Relids; 2] {
        [self.get().min_lefthand, self.get().min_righthand].map(Relids)
    }

    /// Its right side as it was written.
    pub fn right_side(self) -> Relids {
        Relids(self.get().syn_righthand)
    }
}

impl Planner {
    fn get(&self) -> &PlannerInfo {
        // SAFETY: see the module's comment.
        unsafe { self.0.as_ref() }
    }

    fn raw(self) -> *mut PlannerInfo {
        self.0.as_ptr()
    }

    /// The table or subquery at a place in the range table, if it is one that is joined.
    pub fn base_rel(self, place: u32) -> Option<Rel> {
        self.rel(place).filter(|rel| rel.is_base())
    }

    fn rel(self, place: u32) -> Option<Rel> {
        let root = self.get();
        // SAFETY: the array has a null or a relation in each place.
        let rels = unsafe {
            std::slice::from_raw_parts(root.simple_rel_array, root.simple_rel_array_size as usize)
        };
        Rel::new(self, *rels.get(place as usize)?)
    }

    pub fn classes(self) -> Vec<EquivalenceClass> {
        // SAFETY: these are lists of classes and of their members, each of which has an expression.
        unsafe {
            let member = |member: *mut pg_sys::EquivalenceMember| {
                let mut places =
                    Relids((*member).em_relids).iter().filter(|&it| self.rel(it).is_some());
                let place =
                    places.next().filter(|_| !(*member).em_is_child && places.next().is_none())?;
                Some((place, Expr::new((*member).em_expr)))
            };
            pointers::<pg_sys::EquivalenceClass>(self.get().eq_classes)
                .map(|class| &*class)
                .filter(|class| {
                    !class.ec_has_volatile && !class.ec_broken && class.ec_merged.is_null()
                })
                .map(|class| EquivalenceClass {
                    id: ClassId(class),
                    collation: class.ec_collation,
                    is_constant: class.ec_has_const,
                    members: pointers(class.ec_members).filter_map(member).collect(),
                })
                .collect()
        }
    }

    pub fn special_joins(self) -> Vec<SpecialJoin> {
        // SAFETY: the list is of those.
        unsafe {
            pointers(self.get().join_info_list).filter_map(NonNull::new).map(SpecialJoin).collect()
        }
    }

    /// Whether two relations are joined along a foreign key, by which PostgreSQL then estimates.
    pub fn has_foreign_key(self, a: Rel, b: Rel) -> bool {
        // SAFETY: the list is of those foreign keys that the query's clauses match.
        unsafe {
            pointers::<pg_sys::ForeignKeyOptInfo>(self.get().fkey_list).any(|key| {
                let ends = [(*key).con_relid, (*key).ref_relid];
                ends.contains(&a.place()) && ends.contains(&b.place())
            })
        }
    }

    /// How many distinct values the planner believes an expression of one relation to have.
    pub fn distinct(self, expression: Expr) -> f64 {
        self.examine(expression, |statistics| {
            // SAFETY: the statistics are live.
            unsafe { pg!(get_variable_numdistinct(statistics, &mut false)) }
        })
    }

    /// PostgreSQL's rule for using values from a column's statistics: the column is readable, and no
    /// row is hidden. An estimate would otherwise tell whether a hidden row has a given value.
    pub fn shows_statistics_of(self, column: Expr) -> bool {
        self.examine(column, |statistics| statistics.acl_ok && !statistics.statsTuple.is_null())
    }

    fn examine<R>(
        self,
        expression: Expr,
        read: impl FnOnce(&mut pg_sys::VariableStatData) -> R,
    ) -> R {
        let mut statistics = pg_sys::VariableStatData::default();
        // SAFETY: the expression is of this query, and the statistics' row is released as they say.
        unsafe {
            pg!(examine_variable(self.raw(), expression.raw(), 0, &mut statistics));
            let result = read(&mut statistics);
            if let Some(release) = statistics.freefunc.filter(|_| !statistics.statsTuple.is_null())
            {
                protect(|| release(statistics.statsTuple));
            }
            result
        }
    }

    /// Has the plan made again if it is cached and then used by another role.
    pub fn depend_on_role(self) {
        // SAFETY: see the module's comment.
        unsafe { (*self.get().glob).dependsOnRole = true }
    }
}
