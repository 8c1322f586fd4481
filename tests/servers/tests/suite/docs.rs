//! Every `sql` block of the README and the docs runs, each page in a database of its own. A `text`
//! block right after one is what psql must print for it.

use std::fs;
use std::path::Path;

use hyperbit_tests::{Server, Sql, has_library, lacks, leave_out, output, repository};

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

/// Returns a page without the recipes that need an extension which the server lacks. No other section uses their
/// objects.
fn without_unusable_recipes(path: &Path) -> String {
    let page = fs::read_to_string(path).unwrap();
    let is_usable = |section: &&str| {
        let name = format!("{}, {}", path.display(), section.lines().next().unwrap_or_default());
        let libraries = [("hll", "hll"), ("pg_partman", "pg_partman_bgw")];
        let is_lacking = |(extension, library)| {
            section.contains(&format!("CREATE EXTENSION {extension}")) && lacks(library, &name)
        };
        section.starts_with("# ") || !libraries.into_iter().any(is_lacking)
    };
    Vec::from_iter(page.split("\n### ").filter(is_usable)).join("\n### ")
}

/// Runs a page's blocks in a new database, and describes each that prints what the page doesn't show.
pub fn differences(server: &Server, database: &str, path: &Path) -> Vec<String> {
    let page = without_unusable_recipes(path);
    let blocks = blocks(&page, "sql");
    server.client().run(&format!("CREATE DATABASE {database}"));
    if !blocks.iter().any(|(sql, _)| sql.contains("CREATE EXTENSION hyperbit")) {
        server.connect(database).run("CREATE EXTENSION hyperbit");
    }
    let script: String =
        blocks.iter().map(|(sql, _)| format!("{sql}\\echo '{MARKER}'\n")).collect();
    let file = server.home().join(path.file_name().unwrap());
    fs::write(&file, script).unwrap();
    let printed = output(server.psql(database).args(["-P", "footer=off", "-f"]).arg(file));
    let mut differences = Vec::new();
    for ((sql, shown), printed) in blocks.iter().zip(printed.split(MARKER)) {
        if shown.is_some_and(|shown| trimmed(shown) != trimmed(printed)) {
            differences.push(format!("{}:\n{sql}prints\n{}\n", path.display(), trimmed(printed)));
        }
    }
    differences
}

#[test]
fn sql_examples_run_and_print_what_they_show() {
    let preloaded = ["shared_preload_libraries = pg_stat_statements"];
    let server = Server::new(if has_library("pg_stat_statements") { &preloaded } else { &[] });
    let mut pages: Vec<_> =
        fs::read_dir(repository().join("docs")).unwrap().map(|file| file.unwrap().path()).collect();
    pages.retain(|page| page.extension().is_some_and(|extension| extension == "md"));
    pages.push(repository().join("README.md"));

    let mut all_differences = Vec::new();
    let mut block_count = 0;
    for (i, path) in pages.iter().enumerate() {
        let page = without_unusable_recipes(path);
        let name = path.display().to_string();
        let needs = |extension: &str| page.contains(&format!("CREATE EXTENSION {extension}"));
        if let Some(other) = ["citus", "timescale"].into_iter().find(|other| needs(other)) {
            leave_out(&name, &format!("it needs the server of `make test-{other}`"));
            continue;
        }
        if ["hll", "postgres_fdw", "pg_stat_statements"]
            .into_iter()
            .any(|other| needs(other) && lacks(other, &name))
        {
            continue;
        }
        block_count += blocks(&page, "sql").len();
        all_differences.extend(differences(&server, &format!("page{i}"), path));
    }
    assert!(all_differences.is_empty(), "{}", all_differences.join("\n"));
    assert!(block_count > 20);
}
