//! Replaces the commonest terms by natives that do the same at a fraction of the cost.
//!
//! The natives give values and not paths. So this goes only where a term is sure to be run for its values,
//! and never into a definition, an argument or the target of an assignment.

use jaq_core::{
    load::parse::BinaryOp,
    path::{Opt, Part},
};

use super::{
    outputs::Counter,
    syntax::{self, Term},
};

/// No program can spell these names.
pub(super) const MEMBER: &str = "!member";
pub(super) const VALUES: &str = "!values";
pub(super) const NOTHING: &str = "!nothing";

/// Each step becomes a pipe, so a longer path would gain nothing and take more stack.
const MAX_STEPS: usize = 4;

pub(super) fn take(program: &mut Term<'_>) {
    let counter = Counter::new(program);
    shorten(program, &counter);
}

fn shorten<'s>(term: &mut Term<'s>, counter: &Counter<'s>) {
    if runs_its_parts_for_values(term, counter) {
        for part in syntax::children(term) {
            shorten(part, counter);
        }
    } else if let Term::Def(_, body) = term {
        shorten(body, counter);
    }
    *term = match std::mem::take(term) {
        Term::Path(start, path) if path.0.len() <= MAX_STEPS && path.0.iter().all(is_plain) => {
            let mut chain = *start;
            for (step, _) in path.0 {
                chain = match step {
                    Part::Index(key) => pipe(chain, Term::Call(MEMBER, vec![key])),
                    Part::Range(..) => pipe(chain, Term::Call(VALUES, Vec::new())),
                };
            }
            chain
        }
        Term::Call("select", mut test) if test.len() == 1 && counter.is_builtin("select") => {
            Term::IfThenElse(vec![(test.remove(0), Term::Id)], Some(Box::new(Term::Call(NOTHING, Vec::new()))))
        }
        Term::Call("map", mut each) if each.len() == 1 && counter.is_builtin("map") => {
            Term::Arr(Some(Box::new(pipe(Term::Call(VALUES, Vec::new()), each.remove(0)))))
        }
        other => other,
    };
}

fn runs_its_parts_for_values<'s>(term: &Term<'s>, counter: &Counter<'s>) -> bool {
    match term {
        Term::BinOp(_, BinaryOp::Assign | BinaryOp::Update | BinaryOp::UpdateMath(_) | BinaryOp::UpdateAlt, _) => false,
        Term::Call(name @ ("select" | "map"), _) => counter.is_builtin(name),
        Term::BinOp(..) | Term::Path(..) | Term::IfThenElse(..) | Term::Neg(_) => true,
        Term::Arr(_) | Term::Obj(_) | Term::Str(..) => true,
        _ => false,
    }
}

fn is_plain((step, mark): &(Part<Term<'_>>, Opt)) -> bool {
    let is_plain_step = match step {
        Part::Index(key) => syntax::literal(key).is_some(),
        Part::Range(from, to) => from.is_none() && to.is_none(),
    };
    is_plain_step && matches!(mark, Opt::Essential)
}

fn pipe<'s>(left: Term<'s>, right: Term<'s>) -> Term<'s> {
    match left {
        Term::Id => right,
        left => Term::BinOp(Box::new(left), BinaryOp::Pipe(None), Box::new(right)),
    }
}
