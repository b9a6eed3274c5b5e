//! Response templates, in the dialect of Handlebars.java with WireMock's helpers.
//!
//! The `handlebars` crate has only JSON values. WireMock's templates lean on values that are text
//! and a list at once, on dates and XML nodes, and on helpers that assign variables.

mod helpers;
mod model;
mod parse;
mod render;
mod value;

#[cfg(feature = "cli")]
pub(crate) use self::helpers::permit_system_keys;
pub(crate) use self::{
    model::{model, webhook_model},
    value::Value,
};

pub(crate) struct Template(Result<Vec<parse::Node>, String>);

impl Template {
    /// `None` if there is nothing to fill in. As in WireMock, a mistake shows when it is rendered.
    pub(crate) fn new(text: &str) -> Option<Self> {
        text.contains("{{").then(|| Self(parse::parse(text, |name| helpers::find(name).is_some())))
    }

    pub(crate) fn mistake(&self) -> Option<&str> {
        self.0.as_ref().err().map(String::as_str)
    }

    pub(crate) fn render(&self, model: &Value) -> Result<String, String> {
        render::render(
            self.0.as_ref().map_err(String::clone)?,
            model,
            render::Helpers { find: helpers::find, section: helpers::section },
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_index_is_nothing() {
        let model = Value::from_json(&serde_json::json!({ "a": [1] }));
        assert_eq!(Template::new("{{a.[-9223372036854775808]}}").unwrap().render(&model).unwrap(), "");
    }

    #[test]
    fn fuzzed_templates_are_refused_or_render() {
        let samples = [
            "{{#each a as |x|}}{{@index}}{{../b}}{{else}}-{{/each}}{{{a.[0]}}}{{! note }}",
            "{{#if (eq (size a) 2)}}{{math 7 '/' 2}}{{else if b}}{{substring 'éa' 1 2}}{{/if}}",
            "{{#*inline 'p'}}{{this}}{{> p a}}{{/inline}} {{~#> q}}\\{{x}}{{/q~}} {{> p b k=1}}",
            "{{now offset='3 days' format='yyyy-MM-dd'}}{{randomValue length=3 type='NUMERIC'}}{{range 1 3}}",
            "{{jsonPath '{\"a\":[1]}' '$.a[0]'}}{{numberFormat 1.5 '#.00'}}{{regexExtract b 'x(.)' 'y'}}",
        ];
        crate::data::fuzz::text(&samples, |text| {
            let model = Value::from_json(&serde_json::json!({"a": ["é", 2], "b": "xy"}));
            Template::new(text).is_some_and(|template| template.render(&model).is_ok())
        });
    }

    #[test]
    fn no_template_makes_it_panic() {
        let mut rng = fastrand::Rng::with_seed(11);
        let words = [
            "a",
            "a.[0]",
            "../a",
            "this",
            "'é'",
            "-1",
            "0",
            "99999999999",
            "1.5",
            "(array 1 2)",
            "x=1",
            "size=-3",
            "length=9",
            "as |i|",
            "(",
            "'",
            "@index",
        ];
        let model = Value::from_json(&serde_json::json!({"a": ["é", 2]}));
        let mut rendered = 0;
        for _ in 0..20_000 {
            let name = rng.choice(helpers::names().collect::<Vec<_>>()).unwrap();
            let arguments: Vec<_> = (0..rng.usize(..4)).map(|_| rng.choice(words).unwrap()).collect();
            let call = format!("{name} {}", arguments.join(" "));
            let text = if rng.bool() {
                format!("{{{{{call}}}}}")
            } else {
                format!("{{{{#{call}}}}}é{{{{else}}}}{{{{/{name}}}}}")
            };
            rendered += u32::from(Template::new(&text).unwrap().render(&model).is_ok());
        }
        assert!(rendered > 5000, "{rendered}");
        assert!(Template::new(&"{{#if a}}".repeat(100_000)).unwrap().mistake().is_some());
    }
}
