//! One way of making a relation's rows, and the figures that its time depends on.

use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, IndexPath, JoinPath, NodeTag, RelOptInfo};

use super::{Planner, Rel, Relids};
use crate::nodes::{Expr, cast, pointers};

/// The planner frees a path that another has beaten, so a path is lent only for as long, `'a`, as its
/// relation gains none.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    planner: Planner<'a>,
    raw: NonNull<pg_sys::Path>,
}

/// What a path costs before its first row, and for all its rows after that.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub startup: f64,
    pub run: f64,
}

impl Cost {
    pub fn total(self) -> f64 {
        self.startup + self.run
    }
}

/// What the top node of a path does.
pub enum PathKind<'a> {
    IndexScan(IndexScan<'a>),
    /// It fetches this share of the table's rows.
    BitmapScan {
        share: f64,
    },
    Join {
        method: JoinMethod,
        outer: Path<'a>,
        inner: Path<'a>,
    },
    /// A cache of a nested loop's look-ups, which is expected to hold so many keys.
    Memoize {
        keys: f64,
        input: Path<'a>,
    },
    /// The right side of a semi-join, made distinct in a hash table.
    HashDistinct {
        input: Path<'a>,
    },
    Other,
}

pub struct IndexScan<'a> {
    /// The share of the table's rows that the index finds.
    pub share: f64,
    pub index_pages: f64,
    /// The share of those rows that are then read in the table.
    pub heap_share: f64,
    /// The index's first column, unless that is an expression.
    pub leading: Option<Expr<'a>>,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum JoinMethod {
    NestLoop,
    /// `rows` are those of the whole hash table, of which each worker may build a part.
    Hash {
        rows: f64,
        batches: i32,
    },
    /// Whether it sorts its outer side, and its inner side.
    Merge {
        sorts: [bool; 2],
    },
}

impl<'a> Path<'a> {
    /// # Safety
    /// `raw` must be one of the planner's paths, and stay so for `'a`.
    pub(super) unsafe fn new(planner: Planner<'a>, raw: *mut pg_sys::Path) -> Self {
        Self { planner, raw: NonNull::new(raw).expect("there is a path") }
    }

    pub(super) fn raw(self) -> *mut pg_sys::Path {
        self.raw.as_ptr()
    }

    fn get(&self) -> &pg_sys::Path {
        // SAFETY: see `new`.
        unsafe { self.raw.as_ref() }
    }

    pub fn rel(self) -> Rel<'a> {
        Rel::new(self.planner, self.get().parent).expect("a path has a relation")
    }

    /// The rows of one run of it, in one process.
    pub fn rows(self) -> f64 {
        self.get().rows
    }

    /// The bytes of each row.
    pub fn width(self) -> f64 {
        // SAFETY: every path has a target.
        unsafe { (*self.get().pathtarget).width.into() }
    }

    pub fn cost(self) -> Cost {
        let pg_sys::Path { startup_cost, total_cost, .. } = *self.get();
        Cost { startup: startup_cost, run: total_cost - startup_cost }
    }

    /// Whether it takes values from each row of a nested loop's outer side.
    pub fn is_parameterized(self) -> bool {
        !self.get().param_info.is_null()
    }

    /// The relations that its parameters come from, if it has any.
    pub fn required_outer(self) -> Option<Relids<'a>> {
        // SAFETY: the field is null or live.
        unsafe { self.get().param_info.as_ref() }.map(|it| Relids::new(it.ppi_req_outer))
    }

    /// Whether it has any pathkeys.
    pub fn is_sorted(self) -> bool {
        !self.get().pathkeys.is_null()
    }

    /// Whether its rows come in the order of `query_pathkeys`, as any do if the query wants no order.
    pub fn is_in_query_order(self) -> bool {
        // SAFETY: both are lists of pathkeys.
        unsafe {
            pg!(pathkeys_contained_in(self.planner.get().query_pathkeys, self.get().pathkeys))
        }
    }

    /// The same for only the first of `query_pathkeys`, which is enough for an incremental sort.
    pub fn begins_in_query_order(self) -> bool {
        // SAFETY: the lists are of pathkeys, of which equal ones are the same node.
        let first = |keys| unsafe { pointers::<pg_sys::PathKey>(keys).next() };
        let wanted = first(self.planner.get().query_pathkeys);
        wanted.is_none() || first(self.get().pathkeys) == wanted
    }

    /// Whether several processes share its rows.
    pub fn is_partial(self) -> bool {
        self.get().parallel_workers > 0
    }

    pub fn kind(self) -> PathKind<'a> {
        let raw = self.raw();
        // SAFETY: a path's tag gives its type, and the paths under it live as long.
        unsafe {
            let join = |method| {
                let JoinPath { outerjoinpath, innerjoinpath, .. } = *raw.cast();
                let [outer, inner] =
                    [outerjoinpath, innerjoinpath].map(|it| Self::new(self.planner, it));
                PathKind::Join { method, outer, inner }
            };
            match self.get().type_ {
                NodeTag::T_IndexPath => PathKind::IndexScan(self.index_scan(&*raw.cast())),
                NodeTag::T_BitmapHeapPath => {
                    let (bitmap, mut share) =
                        ((*raw.cast::<pg_sys::BitmapHeapPath>()).bitmapqual, 0.0);
                    pg!(cost_bitmap_tree_node(bitmap, &mut 0.0, &mut share));
                    PathKind::BitmapScan { share }
                }
                NodeTag::T_NestPath => join(JoinMethod::NestLoop),
                NodeTag::T_HashPath => {
                    let path = &*raw.cast::<pg_sys::HashPath>();
                    join(JoinMethod::Hash {
                        rows: path.inner_rows_total,
                        batches: path.num_batches,
                    })
                }
                NodeTag::T_MergePath => {
                    let path = &*raw.cast::<pg_sys::MergePath>();
                    let sorts = [path.outersortkeys, path.innersortkeys].map(|it| !it.is_null());
                    join(JoinMethod::Merge { sorts })
                }
                NodeTag::T_MemoizePath => {
                    let keys = (*raw.cast::<pg_sys::MemoizePath>()).est_entries.into();
                    PathKind::Memoize { keys, input: self.inputs()[0] }
                }
                NodeTag::T_UniquePath
                    if (*raw.cast::<pg_sys::UniquePath>()).umethod
                        == pg_sys::UniquePathMethod::UNIQUE_PATH_HASH =>
                {
                    PathKind::HashDistinct { input: self.inputs()[0] }
                }
                _ => PathKind::Other,
            }
        }
    }

    fn index_scan(self, path: &IndexPath) -> IndexScan<'a> {
        // SAFETY: an index has at least one column, each with an entry in its target list.
        unsafe {
            let index = &*path.indexinfo;
            let first = pointers::<pg_sys::TargetEntry>(index.indextlist).next();
            let leading = first.map(|entry| Expr::new((*entry).expr, self.planner.memory));
            let is_index_only = path.path.pathtype == NodeTag::T_IndexOnlyScan;
            IndexScan {
                share: path.indexselectivity,
                index_pages: index.pages.into(),
                heap_share: if is_index_only { 1.0 - (*index.rel).allvisfrac } else { 1.0 },
                leading: leading.filter(|it| it.var().is_some()),
            }
        }
    }

    /// How far its rows come in the order of the index by which `lookup` finds their matches, from 0 to 1.
    pub fn order_for(self, lookup: Self) -> f64 {
        // SAFETY: each list is of what it is read as, and the classes of a clause are null or live.
        unsafe {
            let Some(path) = cast::<IndexPath>(lookup.raw()) else { return 0.0 };
            let first = pointers::<pg_sys::IndexClause>(path.indexclauses).next();
            let Some(clause) = first.filter(|&it| (*it).indexcol == 0).map(|it| &*(*it).rinfo)
            else {
                return 0.0;
            };
            let classes = [clause.left_ec, clause.right_ec];
            if let Some(key) = pointers::<pg_sys::PathKey>(self.get().pathkeys).next() {
                return f64::from(classes.contains(&(*key).pk_eclass));
            }
            // Joins that keep no other order keep that of the table that they start from.
            let mut first = self;
            while let PathKind::Join { outer, .. } = first.kind() {
                first = outer;
            }
            let members = classes
                .iter()
                .filter_map(|class| class.as_ref())
                .flat_map(|it| pointers(it.ec_members));
            let mut keys = members.map(|it: *mut pg_sys::EquivalenceMember| {
                Expr::new((*it).em_expr, self.planner.memory)
            });
            let key = keys.find(|key| key.var().is_some_and(|it| it.varno == first.rel().relid()));
            let key = key.filter(|_| first.get().pathtype == NodeTag::T_SeqScan);
            key.map_or(0.0, |key| self.planner.correlation(key).powi(2))
        }
    }

    /// The paths right under it, within its query level.
    pub fn inputs(self) -> Vec<Self> {
        let raw = self.raw();
        // SAFETY: a path's tag gives its type, and the paths under it live as long.
        unsafe {
            macro_rules! inputs {
                ($($tag:ident: $type:ident),*) => {
                    match self.get().type_ {
                        NodeTag::T_NestPath | NodeTag::T_MergePath | NodeTag::T_HashPath => {
                            let join = &*raw.cast::<JoinPath>();
                            vec![join.outerjoinpath, join.innerjoinpath]
                        }
                        $(NodeTag::$tag => vec![(*raw.cast::<pg_sys::$type>()).subpath],)*
                        _ => Vec::new(),
                    }
                };
            }
            let inputs = inputs!(
                T_AggPath: AggPath, T_GatherMergePath: GatherMergePath, T_GatherPath: GatherPath,
                T_GroupPath: GroupPath, T_GroupingSetsPath: GroupingSetsPath, T_IncrementalSortPath: SortPath,
                T_LimitPath: LimitPath, T_LockRowsPath: LockRowsPath, T_MaterialPath: MaterialPath,
                T_MemoizePath: MemoizePath, T_ModifyTablePath: ModifyTablePath, T_ProjectSetPath: ProjectSetPath,
                T_ProjectionPath: ProjectionPath, T_SortPath: SortPath, T_UniquePath: UniquePath,
                T_UpperUniquePath: UpperUniquePath, T_WindowAggPath: WindowAggPath
            );
            inputs.into_iter().map(|input| Self::new(self.planner, input)).collect()
        }
    }

    /// Every path that it is made of, each after its inputs, and so itself last.
    pub fn nodes(self) -> Vec<Self> {
        let mut parts: Vec<_> = self.inputs().into_iter().flat_map(Self::nodes).collect();
        parts.push(self);
        parts
    }
}

/// The paths of a relation, while they are out of the planner's sight.
pub(super) struct DetachedPaths {
    whole: *mut pg_sys::List,
    partial: *mut pg_sys::List,
}

impl DetachedPaths {
    /// Leaves the relation with no paths.
    ///
    /// # Safety
    /// The relation must be live, and get paths again before the planner goes on with it.
    pub(super) unsafe fn take(rel: *mut RelOptInfo) -> Self {
        // SAFETY: the caller vouches for it.
        let rel = unsafe { &mut *rel };
        Self {
            whole: std::mem::replace(&mut rel.pathlist, null_mut()),
            partial: std::mem::replace(&mut rel.partial_pathlist, null_mut()),
        }
    }

    /// The paths that `make` adds to a relation, where those that it has can't beat them or be beaten.
    ///
    /// # Safety
    /// The relation must be live.
    pub(super) unsafe fn made_by(rel: *mut RelOptInfo, make: impl FnOnce()) -> Self {
        // SAFETY: its own paths are put back. After an error, the planner's state is dropped.
        unsafe {
            let own = Self::take(rel);
            make();
            let made = Self::take(rel);
            ((*rel).pathlist, (*rel).partial_pathlist) = (own.whole, own.partial);
            made
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = *mut pg_sys::Path> {
        // SAFETY: both lists are of paths.
        unsafe { pointers(self.whole).chain(pointers(self.partial)) }
    }

    /// Lets each path compete with those of `rel` at its cost plus a surcharge, unless it is given none.
    ///
    /// # Safety
    /// The paths must be of that relation, and be in no other list.
    pub(super) unsafe fn offer(self, rel: Rel, surcharge: impl Fn(Path) -> Option<Cost>) {
        // SAFETY: a path is not used again once it has been added, which may free it.
        unsafe {
            let whole = pointers::<pg_sys::Path>(self.whole).map(|path| (path, false));
            for (path, is_partial) in whole.chain(pointers(self.partial).map(|path| (path, true))) {
                let Some(more) = surcharge(Path::new(rel.planner, path)) else { continue };
                (*path).startup_cost += more.startup;
                (*path).total_cost += more.total();
                match is_partial {
                    true => pg!(add_partial_path(rel.raw(), path)),
                    false => pg!(add_path(rel.raw(), path)),
                }
            }
        }
    }
}
