//! TPC-H at scale 1, from the `tpchgen` crate, with the specification's validation parameters.

use std::fmt::Display;
use std::io::{BufWriter, Write};

use hyperbit_tests::Sql;
use postgres::Client;
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator,
    PartSuppGenerator, RegionGenerator, SupplierGenerator,
};

pub const TABLES: [&str; 8] =
    ["region", "nation", "supplier", "customer", "part", "partsupp", "orders", "lineitem"];

const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,0.0001",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

/// A query's statements. Only the 15th has more than one: it makes a view, and drops it.
fn statements(number: usize) -> Vec<String> {
    let template = tpchgen::q_and_a::queries::query(number as i32).expect("one of the 22");
    let parameters: Vec<&str> = PARAMETERS[number - 1].split(',').collect();
    let text = (1..=parameters.len())
        .rfold(template.to_owned(), |text, i| text.replace(&format!(":{i}"), parameters[i - 1]));
    text.replace("day (3)", "day")
        .replace("revenue:s", "revenue")
        .split(';')
        .map(str::to_owned)
        .collect()
}

pub fn query(number: usize) -> String {
    statements(number).swap_remove(usize::from(number == 15))
}

pub fn load(client: &mut Client) {
    client.run(include_str!("tpch_tables.sql"));
    copy(client, "region", RegionGenerator::new(1.0, 1, 1).iter());
    copy(client, "nation", NationGenerator::new(1.0, 1, 1).iter());
    copy(client, "supplier", SupplierGenerator::new(1.0, 1, 1).iter());
    copy(client, "customer", CustomerGenerator::new(1.0, 1, 1).iter());
    copy(client, "part", PartGenerator::new(1.0, 1, 1).iter());
    copy(client, "partsupp", PartSuppGenerator::new(1.0, 1, 1).iter());
    copy(client, "orders", OrderGenerator::new(1.0, 1, 1).iter());
    copy(client, "lineitem", LineItemGenerator::new(1.0, 1, 1).iter());
    client
        .run("CREATE INDEX ON lineitem (l_partkey, l_suppkey); CREATE INDEX ON orders (o_custkey)");
    client.run(&statements(15)[0]);
}

fn copy(client: &mut Client, table: &str, rows: impl Iterator<Item = impl Display>) {
    eprintln!("loading {table}");
    let mut sink =
        client.copy_in(&format!("COPY {table} FROM STDIN (DELIMITER '|')")).expect("COPY starts");
    let mut buffer = BufWriter::new(&mut sink);
    for row in rows {
        writeln!(buffer, "{}", row.to_string().trim_end_matches('|'))
            .expect("the server takes the row");
    }
    buffer.flush().expect("the server takes the rows");
    drop(buffer);
    sink.finish().expect("COPY ends");
}
