//! A jq program in the config, and what it plainly gets wrong.

use std::sync::LazyLock;

use regex::Regex;

use crate::{
    Result,
    config::Section,
    data::{spelling, template::Scope},
    pipeline::plan::Program,
};

/// No jq outside a string looks like this.
static PLACEHOLDER: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\{(jwt|query|header|body|item)\.([\w.-]+)\}").expect("the regex is valid"));

pub(super) fn program(written: &str, key: &str, scope: &mut Scope, section: &Section<'_>) -> Result<Program> {
    let program = Program::new(written, section.jq_library(), &mut scope.reads);
    let program = program.map_err(|error| section.mistake(key, error.message()))?;
    if scope.reads.whole_item && !scope.has_item {
        return Err(section.mistake(key, "`$item` needs `for_each`"));
    }
    if key == "when" && program.keys_of("$item").next().is_some() {
        return Err(section.mistake(key, "`when` is tested once for the whole list, so it has no `$item`"));
    }
    let unknown = program.keys_of("$responses").find(|name| !scope.adapters.iter().any(|known| known == name));
    if let Some(name) = unknown {
        return Err(section.mistake(key, spelling::unknown("adapter", name, scope.adapters.iter().map(String::as_str))));
    }
    match always_null(&program, scope) {
        // In a rule, null equals any missing value. A default may serve routes that have the capture too.
        Some(why) if key == "require" && !section.is_inherited(key, &why) => return Err(section.mistake(key, why)),
        Some(why) => section.warn(key, why),
        None => {}
    }
    if let Some(flaw) = Program::flaw(program.text()) {
        section.warn(key, flaw);
    }
    if let Some(found) = PLACEHOLDER.captures(program.text()) {
        let meant = match &found[1] {
            "item" => "$item".into(),
            "header" => "$request.headers".into(),
            part => format!("$request.{part}"),
        };
        section.warn(key, format!("`{}` is plain text in jq, which reads it from `{meant}`", &found[0]));
    }
    Ok(program)
}

fn always_null(program: &Program, scope: &Scope) -> Option<String> {
    let capture = program.names_in("captures").find(|name| !scope.captures.iter().any(|known| known == name));
    let header = program.names_in("headers").find(|name| name.contains(char::is_uppercase));
    capture.map(|name| spelling::unknown("capture", name, scope.captures.iter().map(String::as_str))).or_else(|| {
        header.map(|name| format!("`{name}` is always null, since jq has the name as `{}`", name.to_lowercase()))
    })
}
