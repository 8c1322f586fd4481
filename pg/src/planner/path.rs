//! Paths, and the estimates that their costs depend on.

use std::ptr::{NonNull, null_mut};

use pgrx::pg_sys::{self, IndexPath, JoinPath, NodeTag, RelOptInfo};

use super::{Planner, Rel, Relids};
use crate::nodes::{Expr, cast, pointers};

/// A `Path` node. `add_path` frees a path that another dominates, so `'a` lasts only while the path's
/// relation gains no new path.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    planner: Planner<'a>,
    raw: NonNull<pg_sys::Path>,
}

/// A path's startup cost, and its run cost, which is the total cost less the startup cost.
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
    /// A `BitmapHeapPath`, with the selectivity of its `bitmapqual`.
    BitmapScan {
        selectivity: f64,
    },
    Join {
        method: JoinMethod,
        outer: Path<'a>,
        inner: Path<'a>,
    },
    /// A `MemoizePath`, with the number of entries that its cache is expected to hold (`est_entries`).
    Memoize {
        entries: f64,
        input: Path<'a>,
    },
    /// A `UniquePath` that makes the right side of a semi-join unique by hashing.
    HashUnique {
        input: Path<'a>,
    },
    Other,
}

/// The estimates of an `IndexPath`.
pub struct IndexScan<'a> {
    /// `indexselectivity`: the fraction of the table's rows that the index finds.
    pub selectivity: f64,
    pub index_pages: f64,
    /// The fraction of the rows found that need a heap fetch: 1, or `1 - allvisfrac` for an index-only scan.
    pub heap_fraction: f64,
    /// The index's first column, unless that is an expression.
    pub leading: Option<Expr<'a>>,
}

/// Whether a join is a `NestPath`, a `HashPath` or a `MergePath`.
#[derive(Clone, Copy, PartialEq, Debug)]
pub enum JoinMethod {
    NestLoop,
    /// `rows` is `inner_rows_total`: the rows of the whole hash table, even if parallel workers share in
    /// building it.
    Hash {
        rows: f64,
        batches: i32,
    },
    /// `sorts` says whether the outer side, and whether the inner side, needs an explicit sort.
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
        // SAFETY: `new` requires that the path stays live for `'a`.
        unsafe { self.raw.as_ref() }
    }

    pub fn rel(self) -> Rel<'a> {
        Rel::new(self.planner, self.get().parent).expect("a path has a relation")
    }

    /// Returns the estimated rows of one execution of the path, in one process.
    pub fn rows(self) -> f64 {
        self.get().rows
    }

    /// Returns the estimated width of a row, in bytes.
    pub fn width(self) -> f64 {
        // SAFETY: every path has a target.
        unsafe { (*self.get().pathtarget).width.into() }
    }

    pub fn cost(self) -> Cost {
        let pg_sys::Path { startup_cost, total_cost, .. } = *self.get();
        Cost { startup: startup_cost, run: total_cost - startup_cost }
    }

    /// Whether the path takes values from each row of a nested loop's outer side (`param_info`).
    pub fn is_parameterized(self) -> bool {
        !self.get().param_info.is_null()
    }

    /// Returns `ppi_req_outer`, the relations that supply the path's parameters, if it is parameterized.
    pub fn required_outer(self) -> Option<Relids<'a>> {
        // SAFETY: the field is null or live.
        unsafe { self.get().param_info.as_ref() }.map(|it| Relids::new(it.ppi_req_outer))
    }

    /// Whether the path has any pathkeys.
    pub fn is_sorted(self) -> bool {
        !self.get().pathkeys.is_null()
    }

    /// Whether the path's pathkeys satisfy `query_pathkeys` (`pathkeys_contained_in`), as any do if there are none.
    pub fn is_in_query_order(self) -> bool {
        // SAFETY: both are lists of pathkeys.
        unsafe {
            pg!(pathkeys_contained_in(self.planner.get().query_pathkeys, self.get().pathkeys))
        }
    }

    /// Whether the path is sorted by the first of `query_pathkeys`, which is enough for an incremental sort.
    /// It is true if there are none.
    pub fn begins_in_query_order(self) -> bool {
        // SAFETY: the lists are of pathkeys, of which equal ones are the same node.
        let first = |keys| unsafe { pointers::<pg_sys::PathKey>(keys).next() };
        let wanted = first(self.planner.get().query_pathkeys);
        wanted.is_none() || first(self.get().pathkeys) == wanted
    }

    /// Whether several processes share the path's rows (`parallel_workers > 0`).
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
                    let (bitmap, mut selectivity) =
                        ((*raw.cast::<pg_sys::BitmapHeapPath>()).bitmapqual, 0.0);
                    pg!(cost_bitmap_tree_node(bitmap, &mut 0.0, &mut selectivity));
                    PathKind::BitmapScan { selectivity }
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
                    let entries = (*raw.cast::<pg_sys::MemoizePath>()).est_entries.into();
                    PathKind::Memoize { entries, input: self.inputs()[0] }
                }
                NodeTag::T_UniquePath
                    if (*raw.cast::<pg_sys::UniquePath>()).umethod
                        == pg_sys::UniquePathMethod::UNIQUE_PATH_HASH =>
                {
                    PathKind::HashUnique { input: self.inputs()[0] }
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
                selectivity: path.indexselectivity,
                index_pages: index.pages.into(),
                heap_fraction: if is_index_only { 1.0 - (*index.rel).allvisfrac } else { 1.0 },
                leading: leading.filter(|it| it.var().is_some()),
            }
        }
    }

    /// Estimates, from 0 to 1, how closely this outer path's rows follow the order of the index that the
    /// inner path `lookup` scans. Pathkeys decide if there are any. Otherwise it is the squared correlation
    /// of the join column, if that comes from a sequential scan at the outermost end of the path.
    pub fn order_correlation(self, lookup: Self) -> f64 {
        // SAFETY: each list holds the node type that it is read as, and `left_ec` and `right_ec` are null or live.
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
            // A join without pathkeys still returns rows in the physical order of its outermost table.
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

    /// Returns the direct subpaths of a join or of a node with one input, within this query level. The
    /// children of an append are not returned.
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

    /// Returns every path in the tree that [`Self::inputs`] reaches, each after its inputs, and so this path last.
    pub fn nodes(self) -> Vec<Self> {
        let mut nodes: Vec<_> = self.inputs().into_iter().flat_map(Self::nodes).collect();
        nodes.push(self);
        nodes
    }
}

/// A `pathlist` and a `partial_pathlist` that have been taken out of their relation.
pub(super) struct DetachedPaths {
    whole: *mut pg_sys::List,
    partial: *mut pg_sys::List,
}

impl DetachedPaths {
    /// Takes both lists, and leaves the relation with no paths.
    ///
    /// # Safety
    /// The relation must be live, and get paths again before the planner goes on with it.
    pub(super) unsafe fn take(rel: *mut RelOptInfo) -> Self {
        // SAFETY: the caller vouches that the relation is live.
        let rel = unsafe { &mut *rel };
        Self {
            whole: std::mem::replace(&mut rel.pathlist, null_mut()),
            partial: std::mem::replace(&mut rel.partial_pathlist, null_mut()),
        }
    }

    /// Returns the paths that `make` adds to a relation. The relation's existing paths are set aside
    /// meanwhile, so that `add_path` does not compare the new ones with them.
    ///
    /// # Safety
    /// The relation must be live.
    pub(super) unsafe fn made_by(rel: *mut RelOptInfo, make: impl FnOnce()) -> Self {
        // SAFETY: the relation's own paths are put back. After an error, the planner's state is dropped.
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

    /// Adds each path's surcharge to its cost, and passes it to `add_path` or `add_partial_path` for `rel`. A
    /// path whose surcharge is `None` is dropped.
    ///
    /// # Safety
    /// The paths must belong to `rel`, and be in no other list.
    pub(super) unsafe fn add_to(self, rel: Rel, surcharge: impl Fn(Path) -> Option<Cost>) {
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
