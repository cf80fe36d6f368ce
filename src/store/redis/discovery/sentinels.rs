//! Chooses the primary from the answers of all sentinels.
//!
//! During a failover the sentinels disagree, and the old primary still takes writes. So the answer
//! with the highest configuration epoch wins. But one sentinel can be stale, so while they disagree,
//! each server that they name is tried out. The upkeep confirms the role of the chosen one, as
//! Redis's specification for Sentinel clients asks.

use std::{cmp::Reverse, time::Duration};

use super::{
    context::DiscoveryContext,
    is_primary::IsPrimary,
    polls::Polls,
    sentinel::{Insight, Named, Sentinel, SentinelAnswer},
};
use crate::store::redis::{address::Node, cause::Cause, shards::Topology};

/// The last answer of a sentinel that fails counts for this long, so that the others can catch up with
/// it. After that a lower epoch is believed, because sentinels that are set up anew count from 0.
const CATCH_UP_TIME: Duration = Duration::from_secs(10);

pub struct Sentinels {
    polls: Polls<SentinelAnswer>,
    candidates: Polls<()>,
    has_warned: bool,
}

impl Sentinels {
    pub fn new(context: &DiscoveryContext) -> Self {
        let mut polls = Polls::new(&context.changed);
        polls.ask(&context.address.nodes, |node| Sentinel::new(context, node));
        Self { polls, candidates: Polls::new(&context.changed), has_warned: false }
    }

    pub fn topology(&mut self, context: &DiscoveryContext) -> Option<Result<Topology, Cause>> {
        let mut heard =
            Vec::from_iter(context.address.nodes.iter().filter_map(|node| self.polls.heard(node)));
        // In a tie, a sentinel that still answers knows more than one that has stopped.
        heard.sort_by_key(|heard| heard.failure.is_some());
        let answers = heard.into_iter().filter_map(|heard| heard.answer);
        let recent = answers.filter(|answer| answer.at.elapsed() < CATCH_UP_TIME);
        let named: Vec<_> = recent.map(|answer| answer.value.named).collect();

        let mut disputed: Vec<_> = named.iter().map(|named| named.primary.clone()).collect();
        if disputed.array_windows().all(|[one, next]| one == next) {
            disputed.clear();
        }
        // Any lock key will do, because a primary under sentinels has every hash slot.
        self.candidates.ask(&disputed, |node| IsPrimary::new(context, node, [0; 32]));

        if self.polls.is_settling() || self.candidates.is_settling() {
            return None;
        } else if self.polls.answers().is_empty() {
            return self.polls.failure().map(Err);
        }
        self.warn_if_late();
        // One failed try must not send this server back to the old primary alone.
        let last_proof = |node: &Node| self.candidates.heard(node)?.answer.map(|proof| proof.at);
        let primary =
            choose(&named, |node| last_proof(node).is_some_and(|at| at.elapsed() < CATCH_UP_TIME))?;
        Some(Ok(Topology::Single(primary.clone())))
    }

    /// Only the sentinel that leads a failover has a stale record, so any second sentinel is enough.
    fn warn_if_late(&mut self) {
        let is_late = !self.polls.is_pending()
            && matches!(&*self.polls.answers(), [only] if only.value.insight == Insight::Record);
        if is_late && !self.has_warned {
            tracing::warn!(
                "a planned failover may be noticed too late, so a call with an idempotency key could \
                 rotate its token twice; give the user +sentinel|get-master-addr-by-name on the \
                 sentinels, or list several working sentinels in AUTHLETE_GRPC_STORE_URL"
            );
        }
        self.has_warned = is_late;
    }
}

/// The first of `all` wins a tie, and `works` says whether a server has proved to be a primary.
fn choose(all: &[Named], works: impl Fn(&Node) -> bool) -> Option<&Node> {
    let rank = |named: &&Named| {
        let votes = all.iter().filter(|other| other.primary == named.primary).count();
        // If most sentinels name a primary that cannot be reached, an older one is not safe to use.
        let is_credible = works(&named.primary) || votes * 2 > all.len();
        let same = all.iter().filter(|other| other == named).count();
        Reverse((is_credible, named.epoch, works(&named.primary), same))
    };
    all.iter().min_by_key(rank).map(|named| &named.primary)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_credible_answer_wins() {
        // Each answer is a host and an epoch. Only hosts in capitals work.
        for (answers, expected) in [
            ("A0 A0 B1", "B"),
            ("a0 a0 B1", "B"),
            ("A0 A0 b0", "A"),
            ("b0 A0", "A"),
            ("b9 A0 A0", "A"),
            ("B0 A0 A0", "A"),
            ("B1 A1 A0 A1", "A"),
            ("A0 B0", "A"),
            ("A0 b1 b1", "b"),
            ("a0 b1", "b"),
        ] {
            let named = |answer: &str| {
                let (host, epoch) = answer.split_at(1);
                Named { primary: (host.into(), 1), epoch: epoch.parse().unwrap() }
            };
            let all: Vec<_> = answers.split(' ').map(named).collect();
            let chosen = choose(&all, |(host, _)| host.starts_with(char::is_uppercase));
            assert_eq!(chosen.unwrap().0, expected, "{answers}");
        }
    }
}
