//! Estimating the number of groups.
//!
//! `estimate_num_groups` takes an expression to have as many values as its columns have, so it expects a group
//! for each row of `date_trunc('day', ts)`. We have better estimates for buckets and for remainders.

use pg::builtin::{F_INT2MOD, F_INT4MOD, F_INT8MOD};
use pg::nodes::{Expr, ExprKind};
use pg::planner::{Clause, Rel};

use crate::buckets::{Bucket, MOST_NODES, is_infinite};
use crate::exprs::ExprProperties;

/// Estimates how many groups some keys make among the rows of a table or a join.
pub fn count_groups<'p>(rel: Rel<'p>, keys: &[Expr<'p>]) -> f64 {
    if keys.is_empty() {
        return 1.0;
    }
    let (mut known, mut unknown) = (1.0, Vec::new());
    for &key in keys {
        match (!key.is_larger_than(MOST_NODES)).then(|| most_values(rel, key)).flatten() {
            Some(values) => known *= values,
            None => unknown.push(key),
        }
    }
    let usual = rel.planner.estimate_groups(keys, rel.rows());
    if unknown.len() == keys.len() {
        usual
    } else {
        usual.min((known * rel.planner.estimate_groups(&unknown, rel.rows())).ceil())
    }
}

fn most_values<'p>(rel: Rel<'p>, key: Expr<'p>) -> Option<f64> {
    let of_bucket = Bucket::of(key).and_then(|it| it.most_values(spread(rel, it.column)));
    let ExprKind::Call(call) = key.kind() else { return of_bucket };
    let of_call = match (call.function.to_u32(), &call.arguments[..]) {
        (F_INT2MOD | F_INT4MOD | F_INT8MOD, [_, divisor]) => {
            divisor.integer().map(|it| it.unsigned_abs().max(1) as f64)
        }
        _ if of_bucket.is_some() => None,
        // A function of one varying argument has no more distinct values than that argument has.
        (_, arguments) => {
            match arguments.iter().filter(|it| !it.is_fixed()).collect::<Vec<_>>()[..] {
                [&only] => most_values(rel, only),
                _ => None,
            }
        }
    };
    of_bucket.into_iter().chain(of_call).reduce(f64::min)
}

/// Estimates the distance between a column's lowest and highest values, in the rows that pass the quals on that
/// column alone. Those quals are assumed to select a range. Returns infinity if the column has no histogram.
fn spread<'p>(rel: Rel<'p>, column: Expr<'p>) -> f64 {
    let mut bounds = rel.planner.histogram(column);
    bounds.retain(|&it| !is_infinite(it, column.of_type()));
    let [low, .., high] = bounds[..] else { return f64::INFINITY };
    let mut quals = rel.quals();
    quals.retain(|it| it.expr().vars() == column.vars() && it.expr().compares(column));
    let selectivity = if quals.is_empty() { 1.0 } else { Clause::selectivity(&quals, rel) };
    high.abs_diff(low) as f64 * selectivity
}
