//! The builtins that are written in Rust: those that depend on the kind of value, and those of jaq's that differ from
//! jq's or would run without bound.

mod collections;
mod convert;
mod paths;
pub(super) mod pattern;
mod regex;
mod time;

use jaq_core::{
    Bind, Cv, DataT, Exn, RunPtr, ValT, ValXs,
    box_iter::box_once,
    native::{Filter, Fun, bome, run, unary, v},
};

use super::{
    budget, shortcuts,
    value::{Evaluated, Fault, Value},
};

pub(super) fn all<D: for<'a> DataT<V<'a> = Value>>() -> impl Iterator<Item = Fun<D>> {
    let natives: Vec<Filter<RunPtr<D>>> = vec![
        (shortcuts::MEMBER, v(1), |mut cv| bome(cv.1.index(&cv.0.pop_var()))),
        (shortcuts::VALUES, v(0), |cv| Box::new(cv.1.values().map(|value| value.map_err(Exn::from)))),
        (shortcuts::NOTHING, v(0), |_| Box::new(std::iter::empty())),
        ("null", v(0), |_| bome(Ok(Value::Null))),
        ("true", v(0), |_| bome(Ok(true.into()))),
        ("false", v(0), |_| bome(Ok(false.into()))),
        ("nan", v(0), |_| bome(Ok(f64::NAN.into()))),
        ("infinite", v(0), |_| bome(Ok(f64::INFINITY.into()))),
        ("type", v(0), |cv| bome(Ok(Value::string(cv.1.type_name())))),
        ("isstring", v(0), |cv| bome(Ok(cv.1.text().is_some().into()))),
        ("isarray", v(0), |cv| bome(Ok(matches!(cv.1, Value::Array(_)).into()))),
        ("isobject", v(0), |cv| bome(Ok(matches!(cv.1, Value::Object(_)).into()))),
        ("isnan", v(0), |cv| bome(Ok(cv.1.to_f64().is_some_and(f64::is_nan).into()))),
        ("fromjson", v(0), |cv| bome(convert::from_json(&cv.1))),
        ("tojson", v(0), |cv| bome(Ok(cv.1.to_json_string()))),
        ("tonumber", v(0), |cv| bome(convert::to_number(cv.1))),
        ("tobytes", v(0), |cv| bome(convert::to_bytes(&cv.1))),
        ("implode", v(0), |cv| bome(convert::implode(&cv.1))),
        ("decode_base64", v(0), |cv| bome(convert::decode_base64(&cv.1))),
        ("decode_uri", v(0), |cv| bome(convert::decode_uri(&cv.1))),
        ("length", v(0), |cv| bome(collections::length(cv.1))),
        ("contains", v(1), |cv| unary(cv, |whole, part| collections::contains(&whole, &part))),
        ("has", v(1), |cv| unary(cv, |value, key| collections::has(&value, &key))),
        ("indices", v(1), |cv| unary(cv, |whole, part| collections::indices(whole, &part))),
        ("bsearch", v(1), |cv| unary(cv, |sorted, wanted| collections::search(&sorted, &wanted))),
        ("join", v(1), |cv| unary(cv, |parts, separator| collections::join(parts, &separator))),
        ("from_entries", v(0), |cv| bome(collections::from_entries(cv.1))),
        ("setpath", v(2), |mut cv| {
            let new = cv.0.pop_var();
            box_once(paths::set(cv.1, &cv.0.pop_var(), new))
        }),
        ("delpaths", v(1), |mut cv| box_once(paths::delete(cv.1, &cv.0.pop_var()))),
        ("_modify", [Bind::Var(()), Bind::Fun(())].into(), |mut cv| {
            let (update, context) = cv.0.pop_fun();
            box_once(paths::modify(cv.1, &cv.0.pop_var(), |old| update.run((context.clone(), old))))
        }),
        ("_last", [Bind::Fun(())].into(), |cv| last_or_null(cv)),
        ("test", v(2), |cv| with_pattern(cv, regex::test)),
        ("_matches", v(2), |cv| with_pattern(cv, regex::matches)),
        ("_pieces", v(2), |cv| with_pattern(cv, regex::pieces)),
        ("_stitch", v(0), |cv| bome(regex::stitch(&cv.1))),
        ("mktime", v(0), |cv| bome(time::from_fields(&cv.1))),
        ("_time", v(0), |cv| bome(time::checked(cv.1))),
        ("_number", v(0), |cv| bome(cv.1.float().map(|_| cv.1))),
        ("_array", v(0), |cv| bome(cv.1.elements().map(|_| cv.1.clone()))),
        ("_spend", v(1), |cv| unary(cv, |value, steps| prepay(value, &steps, budget::spend))),
        ("_allow_string", v(1), |cv| unary(cv, |value, size| prepay(value, &size, budget::allow_string))),
    ];
    natives.into_iter().map(run::<D>)
}

fn last_or_null<D: for<'a> DataT<V<'a> = Value>>((mut context, input): Cv<'_, D>) -> ValXs<'_, Value> {
    let (filter, context) = context.pop_fun();
    box_once(filter.run((context, input)).try_fold(Value::Null, |_, output| output))
}

fn with_pattern<D: for<'a> DataT<V<'a> = Value>>(
    (mut context, input): Cv<'_, D>,
    run: fn(&regex::Search<'_>) -> Result<Value, Fault>,
) -> ValXs<'_, Value> {
    let flags = context.pop_var();
    let pattern = context.pop_var();
    bome(regex::Search::new(&input, &pattern, &flags).and_then(|search| run(&search)))
}

/// Lets a definition pay beforehand for a builtin that cannot be stopped once it runs.
fn prepay(value: Value, amount: &Value, pay: fn(usize)) -> Evaluated {
    pay(amount.to_f64().unwrap_or(0.0).abs() as usize);
    Ok(value)
}
