//! A write's entry in its request's journal. It is recorded before the write is sent, and completed by its answer.

use crate::{
    Env, Json, Result,
    pipeline::{
        fate::Fate,
        journal::{Job, Journal, Write},
        plan::Member,
        request::{ResponseHead, Undone},
        writes::prepare,
    },
};

pub(super) struct Entry<'a> {
    env: &'a Env,
    member: &'a Member,
    journal: &'a Journal,
    /// Its place among the run's writes.
    index: usize,
}

/// A run that no crash could find again, and that no other request can ask for, is kept in memory alone.
pub(super) fn is_recorded(journal: &Journal) -> bool {
    journal.vault.is_durable || journal.run().key.is_some()
}

impl<'a> Entry<'a> {
    /// If this fails, the write must not be sent.
    pub(super) async fn begin(env: &'a Env, member: &'a Member, journal: &'a Journal) -> Result<Self> {
        let undo = undo_of(env, member, None)?;
        let undo_order = &env.exchange.route.graph.undo_order;
        let undo_rank = undo_order.iter().position(|slot| Some(*slot) == env.slot).unwrap_or_default();
        let stale = prepare::stale(env, Undone::default());
        let index = journal.edit(|run, _| {
            run.stale.extend(stale);
            run.writes.push(Write { fate: Fate::InDoubt, undo, undo_rank, ended_in: None });
            run.writes.len() - 1
        });
        let entry = Self { env, member, journal, index };
        if is_recorded(journal) {
            // Writes that start together then share one save.
            tokio::task::yield_now().await;
            if let Err(error) = journal.save().await {
                entry.note(Fate::NotSent, None);
                return Err(error);
            }
        }
        Ok(entry)
    }

    /// If this fails, no dependent may start, and the request fails.
    pub(super) async fn end(self, fate: Fate, answer: Option<(ResponseHead, Result<Json>)>) -> Result<()> {
        let needs_answer = self.member.adapter.undo.as_ref().is_some_and(|undo| undo.needs_answer);
        let mut undo = None;
        if needs_answer && answer.is_some() {
            undo = undo_of(self.env, self.member, answer.clone())?;
        }
        if let (Some(slot), Some(_)) = (self.env.slot, &self.member.adapter.undo) {
            let write = Undone { item: self.env.item.clone(), answer };
            self.env.exchange.slots.progress(slot).writes.insert(prepare::job_id(self.env), write);
        }
        self.note(fate, undo);
        let has_moved = self.note_host();
        // Recovery would undo this write in the same way without its answer, which can wait for the next save.
        // A shared store is asked all the same, so that its absence shows before the success is committed.
        let can_wait = fate == Fate::Made && !needs_answer && !has_moved && !self.journal.vault.is_shared();
        if can_wait || !is_recorded(self.journal) {
            return Ok(());
        }
        self.journal.save().await.inspect_err(|error| {
            self.env.exchange.reply.relayed.get_or_init(|| error.clone());
        })
    }

    /// Has the undo go to the host that took the write. Says whether that is another than was foreseen.
    fn note_host(&self) -> bool {
        let Some(host) = self.env.call.as_ref().and_then(|call| call.host.lock().take()) else { return false };
        self.journal.edit(|run, _| {
            let Some(undo) = run.writes.get_mut(self.index).and_then(|write| write.undo.as_mut()) else { return false };
            let Some(foreseen) = undo.destination.written_to.replace(host.clone()) else { return false };
            undo.url = undo.url.replacen(&foreseen, &host, 1);
            foreseen != host
        })
    }

    fn note(&self, fate: Fate, undo: Option<Job>) {
        self.journal.edit(|run, revision| {
            let Some(write) = run.writes.get_mut(self.index) else { return };
            write.fate = fate;
            write.ended_in = Some(revision);
            if undo.is_some() || !fate.may_stand() {
                write.undo = undo;
            }
        });
    }
}

fn undo_of(env: &Env, member: &Member, answer: Option<(ResponseHead, Result<Json>)>) -> Result<Option<Job>> {
    let Some(undo) = &member.adapter.undo else { return Ok(None) };
    prepare::undo(env, undo, prepare::job_id(env), Undone { item: env.item.clone(), answer }).map(Some)
}
