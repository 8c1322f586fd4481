//! Seeded workloads of filtered joins.

use fastrand::Rng;
use hyperbit_tests::Sql;
use postgres::Client;

/// A query is kept if it has at least one row, and no more than this.
const MOST_ROWS: i64 = 1_000_000;

/// A database's tables, and the ways in which they are joined.
pub struct Schema {
    /// Each table, with the columns that it is filtered on.
    pub tables: &'static [(&'static str, &'static str)],
    /// Each table of the first list can be joined to each of the second, on these columns of each.
    pub joins: &'static [[&'static str; 4]],
}

pub const BASEBALL: Schema = Schema {
    tables: &[
        (
            "people",
            "birth_year birth_country birth_state weight height bats throws debut last_name",
        ),
        ("franchises", "active name"),
        ("teams", "year league rank wins home_runs era attendance won_league"),
        ("batting", "year league games at_bats home_runs stolen strikeouts"),
        ("pitching", "year league wins starts saves strikeouts era"),
        ("fielding", "year position games errors assists"),
        ("salaries", "year league salary"),
        ("all_stars", "year league played"),
        ("awards", "year award league"),
        ("hall_of_fame", "year inducted votes category"),
        ("managers", "year wins rank also_played"),
        ("schools", "state name"),
        ("college", "year"),
    ],
    joins: &[
        [
            "people",
            "player",
            "batting pitching fielding salaries all_stars awards hall_of_fame managers college",
            "player",
        ],
        ["hall_of_fame college", "player", "batting pitching awards all_stars", "player"],
        ["batting pitching", "player year", "fielding salaries all_stars awards", "player year"],
        [
            "teams",
            "year team",
            "batting pitching fielding salaries all_stars managers",
            "year team",
        ],
        ["franchises", "franchise", "teams", "franchise"],
        ["schools", "school", "college", "school"],
    ],
};

pub const SHOP: Schema = Schema {
    tables: &[
        ("customers", "country tier joined age"),
        ("categories", "department is_seasonal"),
        ("products", "price brand"),
        ("stores", "region area"),
        ("purchases", "day status"),
        ("items", "quantity discount"),
        ("reviews", "stars length"),
        ("tickets", "topic hours"),
    ],
    joins: &[
        ["customers", "id", "purchases reviews tickets", "customer"],
        ["purchases", "customer", "tickets", "customer"],
        ["products", "id", "items reviews", "product"],
        ["categories", "id", "products", "category"],
        ["stores", "id", "purchases", "store"],
        ["purchases", "id", "items", "purchase"],
    ],
};

pub struct Query {
    /// What follows `SELECT`.
    pub from: String,
    pub tables: usize,
    pub rows: f64,
}

impl Schema {
    /// As many queries of each size from 2 to 7 tables.
    pub fn queries(&self, client: &mut Client, seed: u64, count: usize) -> Vec<Query> {
        let (mut rng, mut queries) = (Rng::with_seed(seed), Vec::new());
        while queries.len() < count {
            let tables = 2 + queries.len() % 6;
            let from = self.query(client, &mut rng, tables);
            let rows: i64 = client
                .value(&format!("SELECT count(*) FROM (SELECT {from} LIMIT {MOST_ROWS} + 1) AS q"));
            if (1..=MOST_ROWS).contains(&rows) {
                queries.push(Query { from, tables, rows: rows as f64 });
            }
        }
        queries
    }

    fn query(&self, client: &mut Client, rng: &mut Rng, size: usize) -> String {
        let edges: Vec<_> = self
            .joins
            .iter()
            .flat_map(|&[lefts, a, rights, b]| {
                lefts
                    .split(' ')
                    .flat_map(move |left| rights.split(' ').map(move |right| (left, a, right, b)))
            })
            .collect();
        let mut tables = vec![rng.choice(self.tables).expect("there are tables").0];
        let mut conditions = Vec::new();
        while tables.len() < size {
            let &(left, a, right, b) = rng.choice(&edges).expect("there are joins");
            if tables.contains(&left) != tables.contains(&right) {
                tables.push(if tables.contains(&left) { right } else { left });
                conditions.extend(
                    a.split(' ')
                        .zip(b.split(' '))
                        .map(|(a, b)| format!("{left}.{a} = {right}.{b}")),
                );
            }
        }
        for _ in 0..rng.usize(1..=4) {
            let table = *rng.choice(&tables).expect("there are tables");
            conditions.push(self.filter(client, rng, table));
        }
        format!("FROM {} WHERE {}", tables.join(", "), conditions.join(" AND "))
    }

    /// A condition whose constants are the values of random rows.
    fn filter(&self, client: &mut Client, rng: &mut Rng, table: &str) -> String {
        let columns = self.tables.iter().find(|it| it.0 == table).expect("it is listed").1;
        let column = rng.choice(columns.split(' ').collect::<Vec<_>>()).expect("it has columns");
        let rows = format!("FROM {table} WHERE {column} IS NOT NULL");
        let count: i64 = client.value(&format!("SELECT count(*) {rows}"));
        let kind: String =
            client.value(&format!("SELECT pg_typeof({column})::text {rows} LIMIT 1"));
        let is_ordered = !["text", "boolean"].contains(&&*kind);
        let [a, b]: [String; 2] = [(); 2].map(|()| {
            client.value(&format!(
                "SELECT quote_literal({column}) {rows} OFFSET {} LIMIT 1",
                rng.i64(0..count)
            ))
        });
        let column = format!("{table}.{column}");
        match (is_ordered, rng.u8(0..5)) {
            (true, 0 | 1) => format!("{column} >= {a}"),
            (true, 2) => format!("{column} <= {a}"),
            (true, 3) => {
                format!("{column} BETWEEN least({a}::{kind}, {b}) AND greatest({a}::{kind}, {b})")
            }
            (false, _) if column.ends_with("name") => format!("{column} LIKE '{}%'", &a[1..2]),
            (false, 0 | 1) => format!("{column} IN ({a}, {b})"),
            _ => format!("{column} = {a}"),
        }
    }
}
