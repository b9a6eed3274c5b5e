//! Where `tom explain` says that an adapter's call goes.

use crate::{
    Env,
    data::rendezvous,
    pipeline::plan::{By, Target},
};

pub(super) struct Destination<'a> {
    /// Those with hosts that the call may go to. There are none if the request gets 404.
    pub(super) targets: Vec<&'a Target>,
    /// Each choice on the way, in words.
    pub(super) choices: Vec<String>,
}

impl<'a> Destination<'a> {
    pub(super) fn of(target: &'a Target, env: &Env) -> Self {
        let mut destination = Self { targets: Vec::new(), choices: Vec::new() };
        destination.follow(target, env);
        destination
    }

    fn follow(&mut self, target: &'a Target, env: &Env) {
        let name = &target.upstream.name;
        let Some(by) = target.choice() else {
            if target.by.is_some() {
                self.choices.push(format!("{name} keeps each value on one host"));
            }
            self.targets.push(target);
            return;
        };
        // A value that is lacking here may be a claim, or another adapter's data.
        if !matches!(by.value(env), Ok(Some(_))) {
            self.choices.push(format!("{name} chooses {}", options(by)));
            for option in by.options() {
                self.follow(option, env);
            }
            return;
        }
        match by.option_for(env) {
            Ok(Some(option)) => {
                self.choices.push(format!("{name} chooses {}", option.upstream.name));
                self.follow(option, env);
            }
            _ => self.choices.push(format!("{name} has no upstream for this value, which gives 404")),
        }
    }

    pub(super) fn hosts(&self, env: &Env) -> Vec<String> {
        let mut hosts = Vec::new();
        for target in &self.targets {
            let upstream = &target.upstream;
            let value = target.by.as_ref().and_then(|by| by.value(env).ok().flatten());
            if upstream.stub.is_some() {
                hosts.push(format!("stubs:{}", upstream.name));
            } else if let Some(host) = value.and_then(|value| upstream.host_for(rendezvous::hash(&value))) {
                hosts.push(host.address.url.clone());
            } else {
                hosts.extend(upstream.members.iter().map(|member| member.host.address.url.clone()));
            }
        }
        hosts
    }
}

fn options(by: &By<Target>) -> String {
    let mut names = Vec::new();
    if let By::Split(_, shares) = by {
        let total: f64 = shares.iter().map(|share| share.weight).sum();
        for share in shares {
            let percent = (share.weight / total * 10_000.0).round() / 100.0;
            names.push(format!("{} for {percent}%", share.target.upstream.name));
        }
    } else {
        names.extend(by.options().map(|option| option.upstream.name.clone()));
    }
    names.join(" or ")
}
