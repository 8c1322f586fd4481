//! What samples add to the planning of queries that are made to strain them.

use hyperbit_bench::{Table, median};
use hyperbit_tests::{Server, Sql, number_after};

use crate::planning_time;

/// A text for each number up to `count`, in which `#` stands for the number.
fn each(count: usize, text: &str, separator: &str) -> String {
    (1..=count).map(|i| text.replace('#', &i.to_string())).collect::<Vec<_>>().join(separator)
}

pub fn run(server: &Server, settings: &str) {
    server.client().run("CREATE DATABASE limits");
    let client = &mut server.connect("limits");
    client.run(&format!(
        "CREATE EXTENSION hyperbit;
         SELECT setseed(0.5);
         CREATE TABLE items AS SELECT i AS id, i * 7::bigint AS code, md5(i::text) AS title FROM generate_series(1, 20000) AS i;
         CREATE TABLE sales AS SELECT 1 + i % 20000 AS id FROM generate_series(1, 60000) AS i;
         CREATE TABLE facts AS SELECT {} FROM generate_series(1, 20000);
         {};
         CREATE TABLE log (day integer, id integer) PARTITION BY LIST (day);
         {};
         INSERT INTO log SELECT 1 + id % 1000, id FROM sales;
         ANALYZE",
        each(30, "(random() * random() * 1000)::integer AS k#", ", "),
        each(30, "CREATE TABLE dim# AS SELECT i AS id, i % 10 AS x FROM generate_series(0, 1000) AS i", "; "),
        each(1000, "CREATE TABLE log# PARTITION OF log FOR VALUES IN (#)", "; "),
    ));
    let pair = "SELECT FROM items JOIN sales USING (id)";
    let star = |size| {
        let conditions = each(size, "k# = dim#.id AND dim#.x < 8", " AND ");
        format!("SELECT FROM facts, {} WHERE {conditions}", each(size, "dim#", ", "))
    };
    let partitioned = "SELECT FROM items JOIN log USING (id)";
    for query in [pair, partitioned, &star(30)] {
        client.execute("SELECT FROM hyperbit_analyze_joins($1)", &[&query]).expect("it succeeds");
    }

    let mut table =
        Table::new("planning time, ms | first, off | first, on | later, off | later, on");
    for (label, query) in [
        ("two tables", pair.into()),
        ("a filter on wide values", format!("{pair} WHERE title LIKE 'a%'")),
        (
            "a list of 10,000",
            format!("{pair} WHERE code = ANY ('{{{}}}'::integer[])", each(10_000, "#", ",")),
        ),
        ("200 subqueries", each(200, &format!("{pair} WHERE code < #"), " UNION ALL ")),
        ("1 partition of 1,000", format!("{partitioned} WHERE day = 7")),
        ("all 1,000 partitions", partitioned.into()),
        (
            "9 lateral items",
            format!(
                "SELECT FROM items JOIN sales USING (id), {}",
                each(9, "generate_series(1, code + #) AS l#", ", ")
            ),
        ),
        ("a star of 11 tables", star(10)),
        ("a star of 31 tables", star(30)),
    ] {
        let first = |setting: &str| {
            let client = &mut server.connect("limits");
            client.run(&format!(
                "LOAD 'hyperbit'; SET hyperbit.enable_planner = {setting}; {settings}"
            ));
            let plan = client.lines(&format!("EXPLAIN (SUMMARY, COSTS off) {query}"));
            number_after(&plan, "Planning Time:").expect("a summary")
        };
        let rounds: Vec<_> = (0..7).map(|_| [first("off"), first("on")]).collect();
        let [first_off, first_on] = [0, 1].map(|i| median(rounds.iter().map(|round| round[i])));
        client.run(settings);
        let [off, on] = planning_time(client, &query, 7).map(|it| it / 1000.0);
        table.row(format!("{label} | {first_off:.1} | {first_on:.1} | {off:.1} | {on:.1}"));
    }
    println!("{table}");
}
