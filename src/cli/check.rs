//! `tom check`: every mistake, and what is legal but surely not meant.

use super::{contract::Contracts, openapi, print, report};
use crate::{
    Builder, Error, Result,
    compile::{self, lint},
};

pub(super) fn run(builder: &Builder, is_strict: bool) -> Result<()> {
    let (plan, warnings) = compile::inspect(&builder.definition, &Default::default(), |plan, root, findings| {
        lint::warn(&plan, root)?;
        let contracts = Contracts::read(root, findings)?;
        openapi::learn_replies(&plan, &contracts)?;
        contracts.check(&plan)?;
        Ok((plan, findings.warnings()))
    })?;
    warnings.iter().for_each(report::warning);
    if is_strict && !warnings.is_empty() {
        return Err(Error::config(format!("--strict allows no warning, and found {}", warnings.len())));
    }
    print(format_args!("ok: {} mergers, {} adapters\n", plan.distinct_mergers().count(), plan.adapters().count()));
    Ok(())
}
