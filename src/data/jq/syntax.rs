//! Parses a program as jq does, and walks its terms.

use std::ops::Range;

use jaq_core::{
    load::{
        Lexer, Parser,
        lex::{StrPart, Tok, Token},
        parse::{self, Def, Pattern},
    },
    path::Part,
};

pub(super) type Term<'s> = parse::Term<&'s str>;

/// jaq binds `%` tighter than `*` and `/`, and jq does not. So `a % b` is parsed as `a * REMAINDER * b`.
pub(super) const REMAINDER: &str = "!remainder";

/// jaq's lexer and parser recurse, and have no limit of their own.
const MAX_NESTING: usize = 100;

pub(super) struct SyntaxError {
    pub(super) offset: usize,
    /// What was expected, and at which word.
    pub(super) why: String,
}

/// A definition, and where its text is.
type Placed<'s> = (Range<usize>, Def<&'s str>);

/// The error says what was expected, and where.
pub(super) fn parse(text: &str) -> Result<Term<'_>, String> {
    let tokens = tokens(text).map_err(|error| error.why)?;
    Parser::new(&tokens).parse(Parser::term).map_err(|errors| match errors.first() {
        Some((what, found)) => expected(text, what.as_str(), found.map_or("", |token| token.0)).why,
        None => String::new(),
    })
}

/// For a text that holds only definitions.
pub(super) fn definitions(text: &str) -> Result<Vec<Placed<'_>>, SyntaxError> {
    let tokens = tokens(text)?;
    let parsed = Parser::new(&tokens).parse(Parser::defs).map_err(|errors| match errors.first() {
        Some((parse::Expect::Nothing, Some(found))) => expected(text, "`def`", found.0),
        Some((what, found)) => expected(text, what.as_str(), found.map_or("", |token| token.0)),
        None => expected(text, "`def`", ""),
    })?;
    // Each runs from the token before its name to the one before the next definition.
    let mut rest = &tokens[..];
    let mut placed = Vec::new();
    for definition in parsed.into_iter().rev() {
        let name = rest.iter().rposition(|token| std::ptr::eq(token.0, definition.name)).unwrap_or_default();
        let (before, own) = rest.split_at(name.saturating_sub(1));
        if let [first, .., last] = own {
            placed.push((offset_of(text, first.0)..offset_of(text, last.0) + last.0.len(), definition));
        }
        rest = before;
    }
    placed.reverse();
    Ok(placed)
}

fn tokens(text: &str) -> Result<Vec<Token<&str>>, SyntaxError> {
    check_nesting(text, text.matches(['(', '[', '{', ')', ']', '}']))?;
    let tokens = Lexer::new(text).lex().map_err(|errors| match errors.first() {
        Some((what, found)) => expected(text, what.as_str(), found),
        None => expected(text, "jq", ""),
    })?;
    if let Some(Token(word @ ("import" | "include" | "module"), _)) = tokens.first() {
        return Err(SyntaxError { offset: offset_of(text, word), why: "modules cannot be imported".into() });
    }
    check_nesting(text, tokens.iter().map(|token| token.0))?;
    Ok(spell_out_remainders(tokens))
}

/// `words` are parts of `text`.
fn check_nesting<'s>(text: &str, words: impl Iterator<Item = &'s str>) -> Result<(), SyntaxError> {
    let mut depth = 0usize;
    for word in words {
        match word {
            "(" | "[" | "{" | "def" | "if" => depth += 1,
            ")" | "]" | "}" | ";" | "end" => depth = depth.saturating_sub(1),
            _ => {}
        }
        if depth > MAX_NESTING {
            let why = format!("it is nested more than {MAX_NESTING} deep");
            return Err(SyntaxError { offset: offset_of(text, word), why });
        }
    }
    Ok(())
}

fn expected(text: &str, what: &str, found: &str) -> SyntaxError {
    if found.is_empty() {
        return SyntaxError { offset: text.trim_end().len(), why: format!("expected {what} at its end") };
    }
    SyntaxError { offset: offset_of(text, found), why: format!("expected {what} at `{found:.20}`") }
}

/// Where a slice of `text` starts. Any other text counts as at the end.
pub(super) fn offset_of(text: &str, part: &str) -> usize {
    part.as_ptr().addr().wrapping_sub(text.as_ptr().addr()).min(text.len())
}

fn spell_out_remainders(tokens: Vec<Token<&str>>) -> Vec<Token<&str>> {
    let mut spelt = Vec::with_capacity(tokens.len());
    for token in tokens {
        if token.0 == "%" {
            spelt.extend([Token("*", Tok::Sym), Token(REMAINDER, Tok::Word), Token("*", Tok::Sym)]);
        } else {
            spelt.push(spell_out_inside(token));
        }
    }
    spelt
}

fn spell_out_inside(Token(text, kind): Token<&str>) -> Token<&str> {
    let kind = match kind {
        Tok::Block(inner) => Tok::Block(spell_out_remainders(inner)),
        Tok::Str(parts) => {
            let parts = parts.into_iter().map(|part| match part {
                StrPart::Term(inner) => StrPart::Term(spell_out_inside(inner)),
                plain => plain,
            });
            Tok::Str(parts.collect())
        }
        other => other,
    };
    Token(text, kind)
}

/// Calls `visit` with every term, the innermost first.
pub(super) fn walk<'s>(term: &mut Term<'s>, visit: &mut dyn FnMut(&mut Term<'s>)) {
    for child in children(term) {
        walk(child, visit);
    }
    visit(term);
}

pub(super) fn children<'t, 's>(term: &'t mut Term<'s>) -> Vec<&'t mut Term<'s>> {
    let mut children: Vec<&mut Term<'s>> = Vec::new();
    match term {
        Term::Id | Term::Recurse | Term::Num(_) | Term::Break(_) | Term::Var(_) | Term::Arr(None) => {}
        Term::Arr(Some(inner)) | Term::Neg(inner) | Term::Label(_, inner) => children.push(inner),
        Term::Str(_, parts) => {
            for part in parts {
                if let StrPart::Term(inner) = part {
                    children.push(inner);
                }
            }
        }
        Term::Obj(members) => {
            for (key, value) in members {
                children.push(key);
                children.extend(value);
            }
        }
        Term::BinOp(left, operator, right) => {
            children.extend([&mut **left, right]);
            if let parse::BinaryOp::Pipe(Some(pattern)) = operator {
                push_keys(pattern, &mut children);
            }
        }
        Term::Fold(_, values, pattern, steps) => {
            children.push(values);
            push_keys(pattern, &mut children);
            children.extend(steps);
        }
        Term::TryCatch(tried, caught) => {
            children.push(tried);
            children.extend(caught.as_deref_mut());
        }
        Term::IfThenElse(branches, otherwise) => {
            for (test, then) in branches {
                children.extend([test, then]);
            }
            children.extend(otherwise.as_deref_mut());
        }
        Term::Def(definitions, body) => {
            children.extend(definitions.iter_mut().map(|definition| &mut definition.body));
            children.push(body);
        }
        Term::Call(_, arguments) => children.extend(arguments),
        Term::Path(start, path) => {
            children.push(start);
            for (part, _) in &mut path.0 {
                match part {
                    Part::Index(index) => children.push(index),
                    Part::Range(from, to) => children.extend(from.iter_mut().chain(to)),
                }
            }
        }
    }
    children
}

fn push_keys<'t, 's>(pattern: &'t mut Pattern<&'s str>, keys: &mut Vec<&'t mut Term<'s>>) {
    match pattern {
        Pattern::Var(_) => {}
        Pattern::Arr(elements) => {
            for element in elements {
                push_keys(element, keys);
            }
        }
        Pattern::Obj(members) => {
            for (key, inner) in members {
                keys.push(key);
                push_keys(inner, keys);
            }
        }
    }
}

/// The text of a string that has nothing filled into it.
pub(super) fn literal(term: &Term<'_>) -> Option<String> {
    let Term::Str(None, parts) = term else { return None };
    let mut text = String::new();
    for part in parts {
        match part {
            StrPart::Str(plain) => text.push_str(plain),
            StrPart::Char(char) => text.push(*char),
            StrPart::Term(_) => return None,
        }
    }
    Some(text)
}
