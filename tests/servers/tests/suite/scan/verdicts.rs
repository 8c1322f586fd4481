//! The differential tests' judge, on statements that look at the setting and so differ on purpose.

use hyperbit_tests::Sql;
use hyperbit_tests::compare::{Errors, Features, Session, Statement, Verdict, judge};

use super::server;

#[test]
fn only_differences_that_postgresql_allows_itself_pass() {
    let server = server();
    let session = &mut Session::new(server.client());
    session.client.run(
        "CREATE FUNCTION fail(message text, hint text DEFAULT '') RETURNS integer LANGUAGE plpgsql AS
         'BEGIN RAISE USING MESSAGE = message, HINT = hint; END'",
    );
    let fails_in_some_plans =
        "CASE current_setting('enable_sort') WHEN 'on' THEN fail('one') ELSE 1 END";
    for (off, on, expected) in [
        ("1", "1", Verdict::Same),
        ("1", "2", Verdict::WrongAnswer),
        ("fail('one')", "fail('one')", Verdict::Same),
        ("fail('one')", "fail('another')", Verdict::Allowed),
        ("fail('one')", "fail('unforeseen')", Verdict::WrongError),
        ("fail('one', 'a hint')", "fail('one')", Verdict::WrongError),
        ("fail('one')", "1", Verdict::WrongError),
        ("1", "fail('one')", Verdict::WrongError),
        (fails_in_some_plans, "1", Verdict::Allowed),
        (fails_in_some_plans, "2", Verdict::WrongError),
        ("1", "pg_terminate_backend(pg_backend_pid())::integer", Verdict::Crash),
    ] {
        let statement = Statement {
            preamble: String::new(),
            sql: format!(
                "SELECT CASE current_setting('hyperbit.enable_scan') WHEN 'off' THEN {off} ELSE {on} END"
            ),
            errors: Errors::Planted(vec!["one", "another"]),
        };
        let [off, on] = [Features::Off, Features::On].map(|it| session.run(&statement, it));
        assert_eq!(judge(session, &statement, &off, &on), expected, "{statement}");
    }
}
