//! Extra lines at the end of EXPLAIN's output, added through `ExplainOneQuery_hook`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::ffi::{CStr, c_char};
use std::ptr::null;
use std::sync::OnceLock;

use pgrx::pg_sys::{self, ExplainState, PlannerInfo, Query, RelOptInfo};

use super::{Path, Planner, Rel, explain_execute};
use crate::backend::bridge::{guard, protect};
use crate::backend::text;
use crate::nodes::{self, pointers};

#[derive(Clone, Copy, PartialEq)]
enum Topic {
    Rows,
    Cost,
    Unused,
}

struct Line {
    planning: *mut pg_sys::PlannerGlobal,
    topic: Topic,
    text: String,
}

/// What has been noted for the query that is being explained.
#[derive(Default)]
struct Notes {
    query: *const Query,
    /// The text of the statement, if it is a prepared one. Its query is not known until it is planned.
    prepared: Option<*const c_char>,
    /// The lines about row estimates, by query level and relids.
    row_estimates: HashMap<*mut PlannerInfo, HashMap<Vec<u32>, String>>,
    /// The lines about costs, by query level and path.
    costs: HashMap<*mut PlannerInfo, HashMap<*mut pg_sys::Path, String>>,
    /// The lines about each query level's best path.
    chosen: Vec<Line>,
    is_planned: bool,
    rewrite: Option<&'static CStr>,
}

thread_local! {
    static NOTES: RefCell<Option<Notes>> = const { RefCell::new(None) };
}

static HOOKS: OnceLock<(pg_sys::ExplainOneQuery_hook_type, pg_sys::create_upper_paths_hook_type)> =
    OnceLock::new();

/// The labels of our properties in EXPLAIN's output.
pub struct Labels {
    pub group: &'static CStr,
    pub rewrite: &'static CStr,
    /// The label of one line about a row estimate in text format, and that of the list of lines in other formats.
    pub rows: [&'static CStr; 2],
    /// The label of one line about a path's cost in text format, and that of the list of lines in other formats.
    pub costs: [&'static CStr; 2],
    /// Likewise for the lines of [`note_unused`].
    pub unused: [&'static CStr; 2],
}

static LABELS: OnceLock<Labels> = OnceLock::new();

/// Installs our `ExplainOneQuery_hook`, and a `create_upper_paths_hook` that sees each query level's final paths.
pub fn install(labels: Labels) {
    LABELS.get_or_init(|| labels);
    // SAFETY: a backend has one thread, and the library is initialised once.
    unsafe {
        HOOKS.get_or_init(|| (pg_sys::ExplainOneQuery_hook, pg_sys::create_upper_paths_hook));
        pg_sys::ExplainOneQuery_hook = Some(explain_query);
        pg_sys::create_upper_paths_hook = Some(upper_paths);
    }
}

/// Whether EXPLAIN calls our hook first, and no other library's.
pub(super) fn is_first_hook() -> bool {
    // SAFETY: a backend has one thread.
    let (first, ours): (_, pg_sys::ExplainOneQuery_hook_type) =
        (unsafe { pg_sys::ExplainOneQuery_hook }, Some(explain_query));
    first.zip(ours).is_some_and(|(first, ours)| std::ptr::fn_addr_eq(first, ours))
}

/// Starts the notes afresh if this is the query of the prepared statement that is being explained. That is planned
/// twice if a generic plan is made and then rejected.
pub(super) fn begin_planning(query: *const Query, source: *const c_char) {
    NOTES.with_borrow_mut(|notes| {
        if let Some(notes) = notes.as_mut().filter(|it| it.prepared == Some(source)) {
            *notes = Notes { query, prepared: Some(source), ..Notes::default() };
        }
    });
}

fn with_notes<R>(visit: impl FnOnce(&mut Notes) -> R) -> Option<R> {
    NOTES.with_borrow_mut(|notes| notes.as_mut().filter(|notes| !notes.is_planned).map(visit))
}

/// Whether a query is being planned for EXPLAIN.
pub fn is_wanted() -> bool {
    with_notes(|_| ()).is_some()
}

/// Records a line about a relation's row estimate, which EXPLAIN prints if the relation is in the chosen plan.
pub fn note_rows(rel: Rel, line: String) {
    let relids = rel.relids().iter().collect();
    with_notes(|notes| {
        let of_level = notes.row_estimates.entry(rel.planner.raw()).or_default();
        of_level.entry(relids).or_insert(line);
    });
}

/// Records a line about a path's cost, which EXPLAIN prints if the path is in the chosen plan.
pub fn note_cost(path: Path, line: String) {
    let level = path.rel().planner.raw();
    with_notes(|notes| notes.costs.entry(level).or_default().insert(path.raw(), line));
}

/// Records a line about something that the planner could have used and has not, which EXPLAIN VERBOSE prints.
pub fn note_unused(planner: Planner, text: String) {
    with_notes(|notes| {
        notes.chosen.push(Line { planning: planner.get().glob, topic: Topic::Unused, text })
    });
}

/// Records a line that says how we have rewritten the query.
pub fn note_rewrite(how: &'static CStr) {
    with_notes(|notes| notes.rewrite = Some(how));
}

impl Notes {
    fn about(&self, rel: Rel) -> Option<&String> {
        self.row_estimates.get(&rel.planner.raw())?.get(&rel.relids().iter().collect::<Vec<_>>())
    }
}

unsafe extern "C-unwind" fn upper_paths(
    root: *mut PlannerInfo,
    stage: pg_sys::UpperRelationKind::Type,
    input: *mut RelOptInfo,
    output: *mut RelOptInfo,
    extra: *mut std::ffi::c_void,
) {
    // SAFETY: the planner passes its live state. This frame has nothing to drop.
    unsafe {
        if let Some(previous) = HOOKS.get().and_then(|hooks| hooks.1) {
            previous(root, stage, input, output, extra);
        }
        if stage == pg_sys::UpperRelationKind::UPPERREL_FINAL && is_wanted() {
            guard(|| {
                keep_best_path_lines(Planner::new(root), &*output);
                Ok(())
            });
        }
    }
}

/// Finds a query level's best final path, as `get_cheapest_fractional_path` will, and keeps only the lines
/// about that path's relations and subpaths.
fn keep_best_path_lines(planner: Planner, final_rel: &RelOptInfo) {
    let root = planner.get();
    // SAFETY: the list is of this planner's paths, which are finished.
    let paths = unsafe {
        let best = pointers::<pg_sys::Path>(final_rel.pathlist).min_by(|&a, &b| {
            let rows = (*a).rows.max(1.0);
            let fraction = if root.tuple_fraction >= 1.0 {
                root.tuple_fraction / rows
            } else {
                root.tuple_fraction
            };
            pg!(compare_fractional_path_costs(a, b, fraction)).cmp(&0)
        });
        best.map_or_else(Vec::new, |path| Path::new(planner, path).nodes())
    };
    let mut rels: Vec<_> = paths.iter().map(|path| path.rel()).collect();
    rels.dedup();
    with_notes(|notes| {
        let mut cost_lines = notes.costs.remove(&planner.raw()).unwrap_or_default();
        let of_rows = rels.iter().filter_map(|&rel| notes.about(rel).cloned());
        let of_costs = paths.iter().filter_map(|path| cost_lines.remove(&path.raw()));
        let line = |topic| move |text| Line { planning: root.glob, topic, text };
        let lines: Vec<_> =
            of_rows.map(line(Topic::Rows)).chain(of_costs.map(line(Topic::Cost))).collect();
        notes.chosen.extend(lines);
        notes.row_estimates.remove(&planner.raw());
        // Functions that are called while the query is planned or run have plans of their own.
        if root.parse.cast_const() == notes.query {
            notes.chosen.retain(|line| line.planning == root.glob);
            notes.is_planned = true;
        }
    });
}

unsafe extern "C-unwind" fn explain_query(
    query: *mut Query,
    options: i32,
    into: *mut pg_sys::IntoClause,
    state: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    struct Restore(Option<Notes>);
    impl Drop for Restore {
        fn drop(&mut self) {
            NOTES.set(self.0.take());
        }
    }
    let explain = HOOKS.get().and_then(|hooks| hooks.0).unwrap_or(standard_ExplainOneQuery);
    // SAFETY: EXPLAIN passes its live state. This frame has nothing to drop.
    unsafe {
        guard(|| {
            let (execute, prepared) = explain_execute::unwrap(query).unzip();
            // A prepared statement may have a cached plan, and so never be planned.
            let notes =
                Notes { query, prepared, is_planned: prepared.is_some(), ..Notes::default() };
            let _restore = Restore(NOTES.replace(Some(notes)));
            match execute {
                Some(execute) => {
                    explain_execute::explain(execute, state, source, parameters, environment)
                }
                None => protect(|| {
                    explain(query, options, into, state, source, parameters, environment)
                }),
            }
            NOTES.take().into_iter().for_each(|notes| print(notes, state));
            Ok(())
        });
    }
}

/// # Safety
/// `state` must belong to an EXPLAIN that has just printed a plan.
unsafe fn print(notes: Notes, state: *mut ExplainState) {
    let labels = LABELS.wait();
    // SAFETY: the caller passes a live state, and the strings are terminated.
    unsafe {
        let is_shown =
            |it: &&Line| if it.topic == Topic::Unused { (*state).verbose } else { (*state).costs };
        let lines: Vec<_> = notes.chosen.iter().filter(is_shown).collect();
        if lines.is_empty() && notes.rewrite.is_none() {
            return;
        }
        pg!(ExplainOpenGroup(labels.group.as_ptr(), null(), true, state));
        if let Some(how) = notes.rewrite {
            pg!(ExplainPropertyText(labels.rewrite.as_ptr(), how.as_ptr(), state));
        }
        for (topic, [one, all]) in [
            (Topic::Rows, labels.rows),
            (Topic::Cost, labels.costs),
            (Topic::Unused, labels.unused),
        ] {
            let texts = lines.iter().filter(|it| it.topic == topic);
            let texts: Vec<_> = texts.map(|line| text::to_server_encoding(&line.text)).collect();
            if (*state).format == pg_sys::ExplainFormat::EXPLAIN_FORMAT_TEXT {
                texts.iter().for_each(|&text| pg!(ExplainPropertyText(one.as_ptr(), text, state)));
            } else if !texts.is_empty() {
                pg!(ExplainPropertyList(all.as_ptr(), nodes::list(texts), state));
            }
        }
        pg!(ExplainCloseGroup(labels.group.as_ptr(), null(), true, state));
    }
}

#[cfg(any(feature = "pg17", feature = "pg18"))]
unsafe extern "C-unwind" {
    // Declared here so as to have the hook's type.
    fn standard_ExplainOneQuery(
        query: *mut Query,
        options: i32,
        into: *mut pg_sys::IntoClause,
        state: *mut ExplainState,
        source: *const c_char,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
    );
}

/// A copy of what `ExplainOneQuery` does without a hook, which PostgreSQL exports only from 17.
#[cfg(any(feature = "pg15", feature = "pg16"))]
#[allow(non_snake_case)]
unsafe extern "C-unwind" fn standard_ExplainOneQuery(
    query: *mut Query,
    options: i32,
    into: *mut pg_sys::IntoClause,
    state: *mut ExplainState,
    source: *const c_char,
    parameters: pg_sys::ParamListInfo,
    environment: *mut pg_sys::QueryEnvironment,
) {
    // SAFETY: the caller passes EXPLAIN's live state. This frame has nothing to drop.
    unsafe {
        guard(|| {
            let (before, start, mut buffers) =
                (pg_sys::pgBufferUsage, std::time::Instant::now(), Default::default());
            let plan = pg!(pg_plan_query(query, source, options, parameters));
            let elapsed = start.elapsed();
            #[cfg(feature = "pg15")]
            let time = pg_sys::instr_time {
                tv_sec: elapsed.as_secs() as _,
                tv_nsec: elapsed.subsec_nanos().into(),
            };
            #[cfg(feature = "pg16")]
            let time = pg_sys::instr_time { ticks: elapsed.as_nanos() as i64 };
            pg!(BufferUsageAccumDiff(&mut buffers, &raw const pg_sys::pgBufferUsage, &before));
            let buffers = if (*state).buffers { &raw const buffers } else { null() };
            pg!(
                ExplainOnePlan(plan, into, state, source, parameters, environment, &time, buffers,)
            );
            Ok(())
        });
    }
}
