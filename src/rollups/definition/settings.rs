//! The settings under which a roll-up's query is evaluated, whoever writes to its table.
//!
//! All are saved when the roll-up is created. But a value can stop being valid, as a locale does on another host,
//! and setting one takes time. So only those that the query may use are applied.

use std::ffi::{CStr, CString};

use pg::backend::settings;
use pg::backend::spi::Sql;
use pg::builtin::{DATEOID, INTERVALOID, TIMESTAMPOID, TIMESTAMPTZOID};
use pg::catalog::names::{is_temporary_schema, schema_name, searched_schemas};
use pg::catalog::{Function, is_user_defined};
use pg::nodes::{Expr, ExprKind, SimpleSelect};

use crate::exprs::ExprProperties;
use crate::extension::functions::is_ours;

/// A setting's name and value.
pub type Setting = (CString, CString);

pub const TIME_ZONE: &CStr = c"TimeZone";
const SEARCH_PATH: &CStr = c"search_path";
const TEXT_SEARCH: &CStr = c"default_text_search_config";

/// The settings of time zones and of text forms, on which any built-in function that isn't IMMUTABLE may depend.
const FORMATS: [&CStr; 9] = [
    TIME_ZONE,
    c"timezone_abbreviations",
    c"DateStyle",
    c"IntervalStyle",
    c"extra_float_digits",
    c"bytea_output",
    c"lc_monetary",
    c"lc_numeric",
    c"lc_time",
];

/// Returns the session's values of all the settings that a roll-up saves.
pub fn current() -> Vec<Setting> {
    // A writer's temporary objects must come last, and `$user` must stay who it is now.
    let mut path = Sql::default();
    for schema in searched_schemas().into_iter().filter(|&it| !is_temporary_schema(it)) {
        path.identifier(&schema_name(schema)).push(", ");
    }
    let others =
        FORMATS.into_iter().chain([TEXT_SEARCH]).map(|name| (name.into(), settings::get(name)));
    others.chain([(SEARCH_PATH.into(), path.push("pg_temp").text())]).collect()
}

/// What a query's results depend on, besides the rows.
#[derive(Default)]
pub struct Dependencies {
    /// The functions that it calls which are neither built in nor ours.
    pub users_functions: Vec<Function>,
    /// Whether it checks a domain's constraints, or uses the fields of a row type.
    pub has_users_types: bool,
    /// The settings that it may use. If the saved value of one is no longer valid, the session's is used.
    pub possible: Vec<&'static CStr>,
    /// The settings that it is known to use. It can't be evaluated without their saved values.
    pub certain: Vec<&'static CStr>,
}

impl Dependencies {
    pub fn of(query: &SimpleSelect<'_>) -> Self {
        let mut it = Self::of_calls(query.expressions());
        if it.has_users_types || !it.users_functions.is_empty() {
            it.possible.extend(FORMATS.into_iter().chain([TEXT_SEARCH, SEARCH_PATH]));
        }
        it
    }

    /// Finds what the calls in some expressions depend on, taking a user's function at its word that it is IMMUTABLE.
    pub fn of_calls<'m>(expressions: impl Iterator<Item = Expr<'m>>) -> Self {
        let mut it = Self::default();
        for expression in expressions {
            expression.walk(|node| {
                it.has_users_types |= node.uses_type_definition();
                node.functions()
                    .into_iter()
                    .filter_map(Function::get)
                    .for_each(|function| it.add_call(node, function));
                true
            });
        }
        it
    }

    fn add_call(&mut self, node: Expr<'_>, function: Function) {
        if is_user_defined(function.oid) {
            return self.users_functions.extend((!is_ours(&function)).then_some(function));
        }
        let name = function.name.to_str().unwrap_or_default();
        let arguments =
            if let ExprKind::Call(call) = node.kind() { call.arguments } else { Vec::new() };
        // Some output functions are marked IMMUTABLE, although they depend on a setting.
        if function.is_immutable && !name.ends_with("out") {
            return;
        }
        self.possible.extend(FORMATS);
        let is_any_of = |types: &[_]| {
            arguments.iter().chain([&node]).any(|it| types.contains(&it.of_type().oid()))
        };
        let has_translated_names = || {
            let format = arguments.last().and_then(|it| it.text());
            format.is_none_or(|text| text.windows(2).any(|pair| pair.eq_ignore_ascii_case(b"TM")))
        };
        match name {
            "to_tsvector" | "to_tsquery" | "plainto_tsquery" => self.certain.push(TEXT_SEARCH),
            "cash_in" | "cash_out" | "money" | "numeric" => self.certain.push(c"lc_monetary"),
            "to_char" | "to_date" | "to_number" | "to_timestamp" => {
                if !is_any_of(&[DATEOID, INTERVALOID, TIMESTAMPOID, TIMESTAMPTZOID]) {
                    self.certain.extend([c"lc_numeric", c"lc_monetary"]);
                } else if has_translated_names() {
                    self.certain.push(c"lc_time");
                }
            }
            // The text form of a `regclass` or the like has a schema unless the search path finds the object.
            _ if arguments.is_empty()
                || arguments
                    .iter()
                    .any(|it| it.of_type().name(false).to_bytes().starts_with(b"reg")) =>
            {
                self.possible.push(SEARCH_PATH)
            }
            _ => {}
        }
        if name.starts_with("timestamptz_") || !arguments.is_empty() && is_any_of(&[TIMESTAMPTZOID])
        {
            self.certain.push(TIME_ZONE);
        }
    }
}
