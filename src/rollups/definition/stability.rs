//! Refusing expressions that might give a row another value later, even under the same settings.

use pg::Oid;
use pg::catalog::{Function, is_built_in};
use pg::nodes::Expr;

use crate::error::{ERRCODE_FEATURE_NOT_SUPPORTED, Result, SqlError};

/// The built-in functions that are STABLE only because of the settings that a roll-up saves. So are the casts,
/// operators and text forms of types, which are known by their prefixes and suffixes.
const BY_SETTINGS: &str = "array_to_string anytextcat concat concat_ws convert convert_from convert_to date \
    date_add date_part date_subtract date_trunc extract format json_build_array json_build_object \
    jsonb_build_array jsonb_build_object length make_timestamptz money numeric overlaps plainto_tsquery \
    textanycat time timestamp timestamptz timezone to_char to_date to_json to_jsonb to_number \
    to_timestamp to_tsquery to_tsvector";
const PREFIXES: [&str; 3] = ["date_", "timestamp_", "timestamptz_"];
const SUFFIXES: [&str; 3] = ["_in", "_out", "_timestamptz"];

pub fn check(expression: Expr) -> Result<()> {
    let mut culprit = None;
    expression.walk(|node| {
        if node.is_sql_value_function() {
            culprit = Some("the current time or user".into());
        }
        let mut functions = node.functions().into_iter().filter_map(|oid: Oid| Function::get(oid));
        if let Some(function) = functions.find(|it| !is_repeatable(it)) {
            culprit = Some(format!("{}()", pg::backend::text::display(function.name.as_bytes())));
        }
        culprit.is_none()
    });
    let Some(culprit): Option<String> = culprit else { return Ok(()) };
    Err(SqlError::new(ERRCODE_FEATURE_NOT_SUPPORTED, format!("a roll-up cannot use {culprit}"))
        .detail("A row is counted once, so its values must not depend on when, or by whom.")
        .hint("Apply it when you read the roll-up. A function of your own must be IMMUTABLE."))
}

fn is_repeatable(function: &Function) -> bool {
    let name = function.name.to_str().unwrap_or_default();
    let is_by_settings = BY_SETTINGS.split(' ').any(|it| it == name)
        || PREFIXES.iter().any(|it| name.starts_with(it))
        || SUFFIXES.iter().any(|it| name.ends_with(it));
    function.is_immutable || (is_built_in(function.oid) && !function.is_volatile && is_by_settings)
}
