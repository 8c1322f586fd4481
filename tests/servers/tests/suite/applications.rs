//! The Python programs of `docs/applications.md` run with the real drivers, and print what it shows.

use std::fs;
use std::process::Command;

use hyperbit_tests::{Server, Sql, output, repository};

use crate::docs::{blocks, trimmed};

#[test]
fn python_examples_run_and_print_what_they_show() {
    let page = fs::read_to_string(repository().join("docs/applications.md")).unwrap();
    let script = repository().join("scripts/python-drivers.sh");
    let drivers = output(Command::new(script).current_dir(repository()));
    let server = Server::new(&[]);
    blocks(&page, "sql").iter().for_each(|(sql, _)| server.client().run(sql));

    let programs = blocks(&page, "python");
    assert_eq!(programs.len(), 3);
    for (program, shown) in programs {
        let mut python = Command::new("python3");
        python.env("PYTHONPATH", drivers.trim()).env("PGHOST", server.home());
        python.env("PGUSER", "postgres").env("PGDATABASE", "postgres");
        let printed = output(python.args(["-W", "error", "-c", program]));
        assert_eq!(trimmed(&printed), trimmed(shown.unwrap()), "{program}");
    }

    // Between them they added the visitors 101 to 103, and made three days of the same two visitors.
    let expected = "SELECT hyperbit_agg(i, 14) FROM generate_series(1, 103) AS i
                    UNION ALL SELECT hyperbit_agg(i, 14) FROM unnest('{7,500}'::bigint[]) AS i";
    let matching = format!("SELECT count(*) FROM daily WHERE visitors IN ({expected})");
    assert_eq!(server.client().value::<i64>(&matching), 4);
}
