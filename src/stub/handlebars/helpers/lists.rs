//! Making, changing and joining lists.

use super::{Invocation, Rendered, Table, Value, amount, complaint};

const MAX_RANGE: f64 = 100_000.0;

pub(super) const HELPERS: Table = &[
    ("array", |call| Ok(Value::list(call.arguments.clone()))),
    ("range", |call| match call.argument(0).as_f64().zip(call.argument(1).as_f64()) {
        Some((from, to)) if to - from < MAX_RANGE => Ok(Value::list((from as i64..=to as i64).map(Value::number))),
        _ => complaint("The range helper requires both lower and upper bounds, at most 100000 apart"),
    }),
    ("size", |call| {
        Ok(match call.argument(0).inner() {
            Value::Null => Value::Null,
            Value::List(elements) => Value::number(elements.len()),
            Value::Map(members) => Value::number(members.len()),
            other => Value::number(other.to_string().encode_utf16().count()),
        })
    }),
    ("arrayAdd", |call| {
        let mut elements = call.argument(0).elements().to_vec();
        elements.insert(position(call, elements.len()), call.argument(1));
        Ok(Value::list(elements))
    }),
    ("arrayRemove", |call| {
        let list = call.argument(0);
        let unwanted = position(call, list.elements().len().saturating_sub(1));
        Ok(Value::list(
            list.elements()
                .iter()
                .enumerate()
                .filter(|(index, _)| *index != unwanted)
                .map(|(_, element)| element.clone()),
        ))
    }),
    ("arrayJoin", |call| join(call, call.text(0), call.arguments.get(1..).unwrap_or_default().to_vec())),
    ("join", |call| {
        let (separator, items) = call.arguments.split_last().ok_or("join needs a separator")?;
        join(call, separator.to_string(), items.to_vec())
    }),
    ("pickRandom", |call| {
        let mut choices = spread(call.arguments.clone());
        fastrand::shuffle(&mut choices);
        Ok(match amount(call.number_option("count")) {
            Some(count) => Value::list(choices.into_iter().take(count)),
            None => choices.pop().unwrap_or_default(),
        })
    }),
];

fn position(call: &Invocation<'_>, end: usize) -> usize {
    if call.text_option("position").is_some_and(|position| position == "start") {
        0
    } else {
        amount(call.number_option("position")).map_or(end, |at| at.min(end))
    }
}

/// One list stands for its elements.
fn spread(values: Vec<Value>) -> Vec<Value> {
    match &values[..] {
        [list] if matches!(list.inner(), Value::List(_)) => list.elements().to_vec(),
        _ => values,
    }
}

fn join(call: &mut Invocation<'_>, separator: String, items: Vec<Value>) -> Rendered {
    let items = spread(items)
        .into_iter()
        .enumerate()
        .map(|(index, item)| call.body_with(item, Value::number(index), Vec::new()));
    let joined = items.collect::<Rendered<Vec<_>>>()?.join(&separator);
    Ok([call.text_option("prefix").unwrap_or_default(), joined, call.text_option("suffix").unwrap_or_default()]
        .concat()
        .into())
}
