//! The kinds of work whose costs are fitted, and how much of each a plan has done.

use hyperbit_core::join::prices::{self, HashTable, Pages, missing};
use hyperbit_tests::Sql;
use postgres::Client;
use serde_json::Value;

pub struct Term {
    pub name: &'static str,
    /// What PostgreSQL charges for it at the default settings, in units of `cpu_tuple_cost`.
    pub postgres_charge: f64,
}

/// Places in [`TERMS`]. A "far" term is what the one before it adds once its memory misses every cache.
#[derive(Clone, Copy)]
enum Work {
    ScannedRow,
    Test,
    Descent,
    IndexEntry = 4,
    FetchedRow,
    JoinedRow = 7,
    ComparedPair,
    MergedRow,
    Comparison,
    Insertion,
    Probe = 13,
    Recall = 15,
    SpilledRow = 17,
}

const fn term(name: &'static str, postgres_charge: f64) -> Term {
    Term { name, postgres_charge }
}

pub const TERMS: [Term; 18] = [
    term("a row of a sequential scan", 1.0),
    term("a test of a filter", 0.25),
    // PostgreSQL charges 50 operators for each level of an index, and one for each comparison.
    term("a descent of an index", 29.0),
    term("the same, far", 0.0),
    term("an entry of an index", 0.75),
    term("a row fetched from another page", 1.0),
    term("the same, far", 0.0),
    term("a joined row", 1.0),
    term("a pair compared by a loop", 0.5),
    term("a row read by a merge join", 0.25),
    term("a comparison in a sort", 0.5),
    term("an insertion into a hash table", 1.25),
    term("the same, far", 0.0),
    term("a probe of a hash table", 0.38),
    term("the same, far", 0.0),
    term("a look into Memoize", 0.25),
    term("the same, far", 0.0),
    term("a spilled row", 0.0),
];

pub type Counts = [f64; TERMS.len()];

pub fn surcharges_in_use() -> Counts {
    let tables = [0.0, f64::MAX].map(|rows| HashTable::of(rows, 0.0, f64::MAX));
    let files = [0.0, 1e12].map(|count| Pages { count, buffered: 1.0 });
    let mut surcharges = Tally([0.0; TERMS.len()]);
    for (work, [near, far]) in [
        (Work::Descent, files.map(Pages::descent)),
        (Work::FetchedRow, files.map(|file| file.fetching(1.0, 0.0))),
        (Work::Insertion, tables.map(HashTable::insertion)),
        (Work::Probe, tables.map(HashTable::probe)),
        (Work::Recall, tables.map(HashTable::recall)),
    ] {
        surcharges.add_with_misses(work, near, (far - near) / near);
    }
    surcharges.add(Work::IndexEntry, prices::INDEX_ENTRY);
    surcharges.add(Work::JoinedRow, prices::JOINED_ROW);
    surcharges.add(Work::ComparedPair, prices::COMPARED_PAIR);
    surcharges.add(Work::MergedRow, prices::MERGED_ROW);
    surcharges.add(Work::Comparison, prices::COMPARISON);
    surcharges.add(Work::SpilledRow, prices::SPILLED_ROW);
    surcharges.0
}

/// Adds up the work of a plan that EXPLAIN ANALYZE has run.
pub fn count(plan: &Value, client: &mut Client) -> Counts {
    let mut tally = Tally([0.0; TERMS.len()]);
    tally.add_node(plan, client);
    tally.0
}

/// A figure of a node, over all its loops.
fn total(node: &Value, field: &str) -> f64 {
    number(node, field) * number(node, "Actual Loops")
}

fn number(node: &Value, field: &str) -> f64 {
    node[field].as_f64().unwrap_or(0.0)
}

fn rows(node: &Value) -> f64 {
    total(node, "Actual Rows")
}

/// How far reading the relation that a node names in a field misses the processor's caches.
fn misses_in(node: &Value, field: &str, client: &mut Client) -> f64 {
    let name = node[field].as_str().expect("the node names a relation");
    missing(client.value(&format!("SELECT pg_relation_size('{name}')::float8")))
}

struct Tally(Counts);

impl Tally {
    fn add(&mut self, work: Work, count: f64) {
        self.0[work as usize] += count;
    }

    fn add_with_misses(&mut self, work: Work, count: f64, misses: f64) {
        self.add(work, count);
        self.0[work as usize + 1] += count * misses;
    }

    fn add_node(&mut self, node: &Value, client: &mut Client) {
        let children = node["Plans"].as_array().map_or(&[][..], Vec::as_slice);
        let (loops, read) =
            (number(node, "Actual Loops"), rows(node) + total(node, "Rows Removed by Filter"));
        let cache_misses = |of: &Value| missing(1024.0 * number(of, "Peak Memory Usage"));
        let filter = node["Filter"].as_str();
        self.add(
            Work::Test,
            filter.map_or(0.0, |it| read * (1 + it.matches(" AND ").count()) as f64),
        );
        let kind = node["Node Type"].as_str().expect("a node has a type");
        if node["Index Name"].is_string() {
            self.add_with_misses(Work::Descent, loops, misses_in(node, "Index Name", client));
            self.add(Work::IndexEntry, read);
        }
        match (kind, children) {
            ("Seq Scan", _) => self.add(Work::ScannedRow, read),
            ("Index Scan" | "Bitmap Heap Scan", _) => self.add_with_misses(
                Work::FetchedRow,
                read,
                misses_in(node, "Relation Name", client),
            ),
            ("Nested Loop", _) => {
                self.add(Work::ComparedPair, total(node, "Rows Removed by Join Filter"))
            }
            ("Merge Join", [outer, inner]) => self.add(Work::MergedRow, rows(outer) + rows(inner)),
            ("Hash Join", [outer, hash]) => {
                self.add_with_misses(Work::Insertion, rows(hash), cache_misses(hash));
                self.add_with_misses(Work::Probe, rows(outer), cache_misses(hash));
                if number(hash, "Hash Batches") > 1.0 {
                    self.add(Work::SpilledRow, rows(outer) + rows(hash));
                }
            }
            ("Sort", [input]) => {
                self.add(Work::Comparison, rows(input) * rows(input).max(2.0).log2())
            }
            ("Memoize", _) => self.add_with_misses(Work::Recall, loops, cache_misses(node)),
            _ => {}
        }
        if node["Join Type"].is_string() {
            self.add(Work::JoinedRow, rows(node));
        }
        children.iter().for_each(|child| self.add_node(child, client));
    }
}
