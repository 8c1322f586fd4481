//! Unions of stored sketches, small and large.

use crate::generate::Generator;

pub(super) fn united(generator: &mut Generator) -> String {
    let column = generator.pick(&["small_sketch", "large_sketch"]);
    let condition = generator.pick(&["true", "n % 4 = @", "n > 1500"]);
    let grouping = generator.pick(&["()", "site", "site % 5"]);
    format!(
        "SELECT md5(sketch_union_agg({column})::bytea), count(*) FROM stored WHERE {condition} GROUP BY {grouping}"
    )
}
