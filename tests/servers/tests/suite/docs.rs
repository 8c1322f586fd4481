//! Every `sql` block of the README and the docs runs, each page in a database of its own. A `text`
//! block right after one is what psql must print for it.

use std::fs;

use hyperbit_tests::{Server, Sql, lacks, leave_out, output, repository};

const MARKER: &str = "-- end of block";

/// Each block of code in a language, with its result if the page shows one.
pub fn blocks<'a>(page: &'a str, language: &str) -> Vec<(&'a str, Option<&'a str>)> {
    page.split(&format!("```{language}\n"))
        .skip(1)
        .map(|block| {
            let (code, rest) = block.split_once("```").unwrap();
            let result = rest.trim_start().strip_prefix("```text\n");
            (code, result.map(|result| result.split_once("```").unwrap().0))
        })
        .collect()
}

pub fn trimmed(text: &str) -> String {
    text.lines().map(str::trim_end).filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n")
}

#[test]
fn sql_examples_run_and_print_what_they_show() {
    let server = Server::new(&[]);
    let mut pages: Vec<_> =
        fs::read_dir(repository().join("docs")).unwrap().map(|file| file.unwrap().path()).collect();
    pages.retain(|page| page.extension().is_some_and(|extension| extension == "md"));
    pages.push(repository().join("README.md"));

    let mut differences = Vec::new();
    let mut block_count = 0;
    for (i, path) in pages.iter().enumerate() {
        let page = fs::read_to_string(path).unwrap();
        let name = path.display().to_string();
        let needs = |extension| page.contains(&format!("CREATE EXTENSION {extension}"));
        if needs("citus") {
            leave_out(&name, "it needs a cluster, on which `make test-citus` runs it");
            continue;
        }
        if ["hll", "postgres_fdw"].into_iter().any(|other| needs(other) && lacks(other, &name)) {
            continue;
        }
        let (blocks, database) = (blocks(&page, "sql"), format!("page{i}"));
        server.client().run(&format!("CREATE DATABASE {database}"));
        if !blocks.iter().any(|(sql, _)| sql.contains("CREATE EXTENSION hyperbit")) {
            server.connect(&database).run("CREATE EXTENSION hyperbit");
        }
        let script: String =
            blocks.iter().map(|(sql, _)| format!("{sql}\\echo '{MARKER}'\n")).collect();
        let file = server.home().join(path.file_name().unwrap());
        fs::write(&file, script).unwrap();
        let printed = output(server.psql(&database).args(["-P", "footer=off", "-f"]).arg(file));
        for ((sql, shown), printed) in blocks.iter().zip(printed.split(MARKER)) {
            block_count += 1;
            if shown.is_some_and(|shown| trimmed(shown) != trimmed(printed)) {
                differences.push(format!(
                    "{}:\n{sql}prints\n{}\n",
                    path.display(),
                    trimmed(printed)
                ));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert!(block_count > 20);
}
