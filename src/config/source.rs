//! The file: read, parsed with positions, and with its `${VARIABLES}` filled in.

use std::path::{Path, PathBuf};

use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use crate::{Error, Result, data::charset};

/// Where the config comes from.
#[derive(Clone)]
pub(crate) enum Origin {
    File(PathBuf),
    Text(String),
}

impl Origin {
    pub(crate) fn file(&self) -> Option<PathBuf> {
        if let Self::File(path) = self { Some(path.clone()) } else { None }
    }
}

pub(crate) struct Source {
    name: String,
    folder: PathBuf,
    text: String,
}

impl Source {
    pub(crate) fn read(origin: &Origin) -> Result<Self> {
        let (name, folder, text) = match origin {
            Origin::Text(text) => ("config".into(), PathBuf::new(), text.clone()),
            Origin::File(path) => {
                (path.display().to_string(), path.parent().unwrap_or(path).into(), charset::read_text(path)?)
            }
        };
        Ok(Self { name, folder, text })
    }

    pub(crate) fn parse(&self) -> Result<DeTable<'_>> {
        let parsed = DeTable::parse(&self.text).map_err(|error| {
            let span = error.span().unwrap_or_default();
            let key = self.text.get(span.clone()).filter(|_| error.message().contains("duplicate"));
            let hint = if error.message().contains("escape") { "; put a regex in single quotes" } else { "" };
            self.mistake(span.start, key.unwrap_or_default(), &format!("not valid TOML: {}{hint}", error.message()))
        })?;
        let mut root = parsed.into_inner();
        root.iter_mut().try_for_each(|(key, value)| self.interpolate(key.get_ref(), value))?;
        Ok(root)
    }

    /// A path as written in the file, which is relative to the file.
    pub(crate) fn resolve(&self, path: &Path) -> PathBuf {
        self.folder.join(path)
    }

    pub(super) fn mistake(&self, offset: usize, key: &str, message: &str) -> Error {
        let line = self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1;
        let separator = if key.is_empty() { "" } else { ": " };
        Error::config(format!("{}:{line}: {key}{separator}{message}", self.name))
    }

    fn interpolate(&self, key: &str, value: &mut Spanned<DeValue<'_>>) -> Result<()> {
        let offset = value.span().start;
        match value.get_mut() {
            DeValue::String(text) if text.contains("${") => {
                let variable = |name: &str| std::env::var(name).ok();
                *text = expand(text, variable).map_err(|why| self.mistake(offset, key, &why))?.into();
                Ok(())
            }
            DeValue::Array(array) => array.iter_mut().try_for_each(|element| self.interpolate(key, element)),
            DeValue::Table(table) => {
                table.iter_mut().try_for_each(|(inner, value)| self.interpolate(&format!("{key}.{inner}"), value))
            }
            _ => Ok(()),
        }
    }
}

fn expand(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let (mut out, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        out.push_str(before);
        if before.ends_with('$') {
            out.push('{');
            rest = after;
            continue;
        }
        let (inside, after) = split_at_closing_brace(after).ok_or("a `${` is not closed (`$${` is a plain `${`)")?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            return Err(format!("`{name}` is not a variable's name (`$${{` is a plain `${{`)"));
        }
        // As in a shell, the default also replaces an empty value.
        let value = variable(name).filter(|value| !value.is_empty() || default.is_none()).or(default.map(String::from));
        out.push_str(&value.ok_or_else(|| format!("the environment variable {name} is not set"))?);
        rest = after;
    }
    Ok(out + rest)
}

/// Braces nest, so that a default may hold a placeholder.
fn split_at_closing_brace(text: &str) -> Option<(&str, &str)> {
    let mut depth = 1;
    let end = text.find(|char| {
        depth += i32::from(char == '{') - i32::from(char == '}');
        depth == 0
    })?;
    Some((&text[..end], &text[end + 1..]))
}

#[cfg(test)]
mod tests {
    use super::expand;

    #[test]
    fn variables_expand_as_in_a_shell() {
        let variable = |name: &str| [("A", "${B}"), ("EMPTY", "")].iter().find(|v| v.0 == name).map(|v| v.1.to_owned());
        assert_eq!(
            expand("${A}|${EMPTY}|${EMPTY:-d}|${NO:-/{id}}|$${A}|$5", variable).unwrap(),
            "${B}||d|/{id}|${A}|$5"
        );
        assert!(expand("${NO}", variable).unwrap_err().contains("NO is not set"));
        assert!(expand("${A", variable).unwrap_err().contains("not closed"));
    }
}
