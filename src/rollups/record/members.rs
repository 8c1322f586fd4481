//! Members: the tables whose rows a roll-up has counted. They are its table, or that table's leaf partitions.
//!
//! A member is recorded with its relfilenode. So comparing the members with the table's tree shows what has been
//! dropped, detached or truncated, although no trigger tells us of all those. A member that has been detached stays
//! recorded, since the roll-up still has its rows and must not add them again if it comes back.

use foldhash::{HashMap, HashSet};
use hyperbit_core::RangeSet;
use pg::Oid;
use pg::backend::{memory, transaction};
use pg::catalog::Table;
use pg::fmgr::List;
use pg::heap::Snapshot;
use pg::nodes::Expr;

use super::catalog::{Catalog, internal_table};
use super::marks::{self, Mark, read_ranges, write_ranges};
use super::reason::Reason;
use super::rollup::Rollup;
use crate::buckets::Preimage;

/// A row of `rollup_members`.
struct Member {
    table: Oid,
    /// `None` if it has left the table, and the marks already say so.
    relfilenode: Option<Oid>,
    /// The positions in the time column that its partition constraint allows.
    times: RangeSet,
}

fn recorded(rollup: &Rollup, snapshot: Option<&Snapshot>) -> Vec<Member> {
    let Some(catalog) = Catalog::find() else { return Vec::new() };
    catalog.members.rows_seen_by(snapshot, Some(rollup.view), |row| Member {
        table: row.get("relid"),
        relfilenode: row.nullable("relfilenode"),
        times: read_ranges(row.get("times")),
    })
}

pub fn leaves(tree: &[Table]) -> impl Iterator<Item = &Table> {
    tree.iter().filter(|it| !it.is_partitioned())
}

/// Returns the tables that are members, or have been.
pub fn past_and_present(rollup: &Rollup) -> HashSet<Oid> {
    let table =
        Catalog::find().map(|it| it.members).or_else(|| internal_table(c"detached_partitions"));
    table.into_iter().flat_map(|it| it.rows(Some(rollup.view), |row| row.get("relid"))).collect()
}

/// Before `ALTER EXTENSION UPDATE`, no members are recorded, but there is a table of the partitions that have been
/// detached. This adds some to that.
pub fn note_detached(rollup: &Rollup, subtree: &[Table]) {
    let Some(table) = internal_table(c"detached_partitions") else { return };
    let known = past_and_present(rollup);
    for leaf in leaves(subtree).filter(|it| !known.contains(&it.oid)) {
        table.insert(&[
            ("rollup", &rollup.view),
            ("relid", &leaf.oid),
            ("moment", &List(vec![0_i64; 3])),
        ]);
    }
}

/// Returns the positions in the time column that the rows of a table or a partition can have. It must be locked.
pub fn times_of(rollup: &Rollup, member: &Table) -> RangeSet {
    let possible = memory::scratch(|memory| {
        // If the roll-up's table is a partition itself, we don't hear when its bounds change.
        let column = rollup
            .time_column_in(member)
            .filter(|_| rollup.table().is_ok_and(|it| !it.is_partition))?;
        // Reading the constraint evaluates the constant parts of the ancestors' partition keys.
        let analyze = || {
            Some(
                Preimage::of(Expr::partition_constraint(member, memory)?, member, &column).possible,
            )
        };
        transaction::as_role(member.owner, analyze)
    });
    possible.unwrap_or_else(RangeSet::all)
}

/// Records that the leaves among some locked tables are members, as they are now.
pub fn add(rollup: &Rollup, tables: &[Table]) {
    store(
        rollup,
        leaves(tables).map(|it| Member {
            table: it.oid,
            relfilenode: Some(it.relfilenode),
            times: times_of(rollup, it),
        }),
    );
}

/// Records that some tables are not members, but that the roll-up may have rows of theirs.
pub fn add_former(rollup: &Rollup, tables: impl Iterator<Item = Oid>) {
    store(
        rollup,
        tables.map(|table| Member { table, relfilenode: None, times: RangeSet::default() }),
    );
}

fn store(rollup: &Rollup, members: impl Iterator<Item = Member>) {
    let (Some(catalog), members) = (Catalog::find(), Vec::from_iter(members)) else { return };
    let tables: HashSet<_> = members.iter().map(|it| it.table).collect();
    catalog.members.delete(Some(rollup.view), |row| tables.contains(&row.get("relid")));
    for Member { table, relfilenode, times } in &members {
        let times = write_ranges(times);
        catalog.members.insert(&[
            ("rollup", &rollup.view),
            ("relid", table),
            ("relfilenode", relfilenode),
            ("times", &times),
        ]);
    }
}

/// Starts afresh for a roll-up that has just the rows of `tree`, which must be locked. A partition that is being
/// detached concurrently is not in the tree, but its triggers may count rows until it has gone.
pub fn reset(rollup: &Rollup, tree: &[Table]) {
    Catalog::find().inspect(|it| it.members.delete(Some(rollup.view), |_| true));
    let attached: HashSet<_> = tree.iter().map(|it| it.oid).collect();
    let all = tree[0].descendants(usize::MAX).unwrap_or_default();
    add_former(rollup, leaves(&all).map(|it| it.oid).filter(|oid| !attached.contains(oid)));
    add(rollup, tree);
}

/// Returns marks for how the table's tree differs from the members, as a snapshot sees those if one is given. The
/// marks are not stored.
pub fn implied_marks(rollup: &Rollup, tree: &[Table], snapshot: Option<&Snapshot>) -> Vec<Mark> {
    let mut present: HashMap<_, _> = leaves(tree).map(|it| (it.oid, it.relfilenode)).collect();
    let mut gone = RangeSet::default();
    for member in recorded(rollup, snapshot).iter().filter(|it| it.relfilenode.is_some()) {
        if present.remove(&member.table) != member.relfilenode {
            gone = gone.union(&member.times);
        }
    }
    let pruned = (!gone.is_empty()).then(|| Mark::new(Reason::Pruned, gone));
    let has_stranger = !present.is_empty() && Catalog::find().is_some();
    pruned.into_iter().chain(has_stranger.then(|| Mark::everywhere(Reason::Unfollowed))).collect()
}

/// Whether a member is still in the tree, but has another file. It has been truncated, or only rewritten.
pub fn has_new_file(rollup: &Rollup, tree: &[Table]) -> bool {
    let present: HashMap<_, _> = leaves(tree).map(|it| (it.oid, it.relfilenode)).collect();
    recorded(rollup, None)
        .iter()
        .any(|it| it.relfilenode.zip(present.get(&it.table)).is_some_and(|(old, new)| old != *new))
}

/// Marks the times that some members can have, for a change that comparing the members with the tree might not show.
pub fn mark(rollup: &Rollup, tables: &[Oid], reason: Reason) {
    let members = recorded(rollup, None).into_iter().filter(|it| tables.contains(&it.table));
    marks::add(
        rollup.view,
        Mark::new(reason, members.fold(RangeSet::default(), |all, it| all.union(&it.times))),
    );
}

/// Stores the [`implied_marks`], and brings the members into line with the tree, which must be locked.
pub fn settle(rollup: &Rollup, tree: &[Table]) {
    let implied = implied_marks(rollup, tree, None);
    if !implied.is_empty() {
        implied.into_iter().for_each(|mark| marks::add(rollup.view, mark));
        let attached: HashSet<_> = tree.iter().map(|it| it.oid).collect();
        let earlier = recorded(rollup, None).into_iter().map(|it| it.table);
        let detached: Vec<_> =
            earlier.filter(|oid| !attached.contains(oid) && Table::get(*oid).is_some()).collect();
        reset(rollup, tree);
        add_former(rollup, detached.into_iter());
    }
}
