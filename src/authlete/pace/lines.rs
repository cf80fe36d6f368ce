//! The order in which waiting calls get their turns.
//!
//! Each caller has a line for each endpoint. The next turn goes to the line that has had the fewest
//! requests lately, so a modest caller hardly waits, and busy callers get equal shares. Calls whose work
//! has begun go before them all, because they hold locks, and their reads are wasted unless they finish.

use std::{collections::VecDeque, sync::Arc};

use tokio::{sync::oneshot, time::Instant};

use super::Turn;
use crate::{
    authlete::{AuthleteError, Stage},
    method::Method,
    wait::Place,
};

/// Every line's usage is halved after this many turns, so that only recent use counts.
const TURNS_PER_HALVING: u64 = 64;

/// A call that waits for a turn.
pub struct Entry {
    pub id: u64,
    pub caller: Arc<str>,
    pub endpoint: Method,
    pub stage: Stage,
    /// When the call arrived. One that must wait again keeps its place before later calls.
    pub arrived_at: Instant,
    pub bytes: usize,
    pub earlier_turn: Option<Turn>,
    /// A call whose work has begun needs none.
    pub place: Option<Place>,
    pub answer: oneshot::Sender<Result<Turn, AuthleteError>>,
}

impl Entry {
    /// How many requests follow from its turn.
    pub fn requests(&self) -> usize {
        if self.stage == Stage::ReadBeforeWrite { 2 } else { 1 }
    }
}

struct Line {
    caller: Arc<str>,
    endpoint: Method,
    entries: VecDeque<Entry>,
    /// The requests that it has had lately. An empty line is kept until this has decayed to 0.
    usage: usize,
}

impl Line {
    fn is_for(&self, entry: &Entry) -> bool {
        self.endpoint == entry.endpoint && self.caller == entry.caller
    }

    fn position_of(&self, entry: &Entry) -> usize {
        self.entries.partition_point(|other| other.arrived_at <= entry.arrived_at)
    }
}

#[derive(Default)]
pub struct Lines {
    begun: VecDeque<Entry>,
    /// Of lines with equal usage, the earlier one has the next turn.
    lines: Vec<Line>,
    turns: u64,
}

impl Lines {
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.begun.iter().chain(self.lines.iter().flat_map(|line| &line.entries))
    }

    /// The entries that could have the next turn.
    pub fn heads(&self) -> impl Iterator<Item = &Entry> {
        self.begun.iter().chain(self.lines.iter().filter_map(|line| line.entries.front()))
    }

    pub fn add(&mut self, entry: Entry) {
        if entry.stage == Stage::Begun {
            self.begun.push_back(entry);
        } else if let Some(line) = self.lines.iter_mut().find(|line| line.is_for(&entry)) {
            line.entries.insert(line.position_of(&entry), entry);
        } else {
            let caller = Arc::clone(&entry.caller);
            let endpoint = entry.endpoint;
            self.lines.push(Line { caller, endpoint, entries: [entry].into(), usage: 0 });
        }
    }

    /// Removes the entry that has the next turn, among those whose endpoint `is_ready`.
    pub fn pop(&mut self, is_ready: impl Fn(Method) -> bool) -> Option<Entry> {
        if let Some(index) = self.begun.iter().position(|entry| is_ready(entry.endpoint)) {
            return self.begun.remove(index);
        }
        let lines = self.lines.iter().enumerate();
        let waiting = lines.filter(|(_, line)| !line.entries.is_empty() && is_ready(line.endpoint));
        let (index, _) = waiting.min_by_key(|(_, line)| line.usage)?;
        let mut line = self.lines.remove(index);
        let entry = line.entries.pop_front()?;
        line.usage += entry.requests();
        self.lines.push(line);
        self.turns += 1;
        if self.turns.is_multiple_of(TURNS_PER_HALVING) {
            self.lines.iter_mut().for_each(|line| line.usage /= 2);
            self.forget_idle_lines();
        }
        Some(entry)
    }

    pub fn remove(&mut self, id: u64) -> Option<Entry> {
        let take =
            |all: &mut VecDeque<Entry>| all.remove(all.iter().position(|entry| entry.id == id)?);
        let lines = self.lines.iter_mut().map(|line| &mut line.entries);
        let entry = lines.chain([&mut self.begun]).find_map(take);
        self.forget_idle_lines();
        entry
    }

    /// Removes every entry whose work has not begun.
    pub fn take_unbegun(&mut self) -> impl Iterator<Item = Entry> + use<> {
        std::mem::take(&mut self.lines).into_iter().flat_map(|line| line.entries)
    }

    /// The entries that would go before `entry` if it were added now, and nobody else came.
    pub fn ahead_of(&self, entry: &Entry) -> Vec<&Entry> {
        let mut ahead = Vec::from_iter(&self.begun);
        if entry.stage == Stage::Begun {
            return ahead;
        }
        let mut usage_by_then = 0;
        if let Some(own) = self.lines.iter().find(|line| line.is_for(entry)) {
            let earlier = own.entries.range(..own.position_of(entry));
            usage_by_then = own.usage + earlier.clone().map(Entry::requests).sum::<usize>();
            ahead.extend(earlier);
        }
        for line in self.lines.iter().filter(|line| !line.is_for(entry)) {
            let mut usage = line.usage;
            for other in &line.entries {
                if usage > usage_by_then {
                    break;
                }
                usage += other.requests();
                ahead.push(other);
            }
        }
        ahead
    }

    /// Makes room for `newcomer` at the cost of the line that weighs most, if that outweighs the
    /// newcomer's own. Returns the latest entry of that line that has any `weight`.
    pub fn displace(&mut self, newcomer: &Entry, weight: fn(&Entry) -> usize) -> Option<Entry> {
        let weight_of = |line: &Line| line.entries.iter().map(weight).sum::<usize>();
        let own = self.lines.iter().find(|line| line.is_for(newcomer)).map_or(0, weight_of);
        // Revoke has a waiting room of its own.
        let is_revoke = newcomer.endpoint == Method::Revoke;
        let rivals =
            self.lines.iter().filter(|line| (line.endpoint == Method::Revoke) == is_revoke);
        let heaviest = rivals.max_by_key(|line| weight_of(line))?;
        let latest = heaviest.entries.iter().rfind(|entry| weight(entry) > 0)?.id;
        (weight_of(heaviest) > own + weight(newcomer)).then(|| self.remove(latest))?
    }

    fn forget_idle_lines(&mut self) {
        self.lines.retain(|line| line.usage > 0 || !line.entries.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Makes an entry from a word such as `a3`, which is call 3 of the caller `a`. Calls arrive in the
    /// order of their numbers. `!` marks work that has begun, `-` a Revoke, and `+` a large request.
    fn entry(word: &str, origin: Instant) -> Entry {
        let id = word.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap();
        Entry {
            id,
            caller: word.split_at(1).0.into(),
            endpoint: if word.contains('-') { Method::Revoke } else { Method::Update },
            stage: if word.contains('!') { Stage::Begun } else { Stage::Single },
            arrived_at: origin + Duration::from_secs(id),
            bytes: word.matches('+').count(),
            earlier_turn: None,
            place: None,
            answer: oneshot::channel().0,
        }
    }

    fn lines(words: &str, origin: Instant) -> Lines {
        let mut lines = Lines::default();
        words.split(' ').for_each(|word| lines.add(entry(word, origin)));
        lines
    }

    #[test]
    fn begun_work_goes_first_and_then_the_lines_take_turns() {
        let origin = Instant::now();
        for (words, is_update_held, expected) in [
            ("a1 a2 a3 b4 b5 c6", false, &[1, 4, 6, 2, 5, 3][..]),
            ("a1 a2 b3 a4!", false, &[4, 1, 3, 2]),
            ("a2 a3 a1", false, &[1, 2, 3]),
            ("a1 a2 a3-", false, &[1, 3, 2]),
            ("a1! a2 a3-", true, &[3]),
        ] {
            let mut lines = lines(words, origin);
            let is_ready = |endpoint| endpoint == Method::Revoke || !is_update_held;
            let order = std::iter::from_fn(|| lines.pop(is_ready)).map(|entry| entry.id);
            assert_eq!(Vec::from_iter(order), expected, "{words}");
        }
    }

    #[test]
    fn a_newcomer_waits_for_one_round_more_than_its_own_line_is_long() {
        let origin = Instant::now();
        let lines = lines("a1! a2 a3 a4 a5 b6", origin);
        for (word, ahead) in [("c9", 3), ("b9", 4), ("a9", 6), ("a0", 2), ("a9!", 1)] {
            assert_eq!(lines.ahead_of(&entry(word, origin)).len(), ahead, "{word}");
        }
    }

    #[test]
    fn a_modest_caller_goes_before_a_busy_one_but_not_for_ever() {
        let origin = Instant::now();
        let mut lines = Lines::default();
        let mut serve = |caller: &str, added: u64, turns: usize| -> String {
            (0..added).for_each(|number| lines.add(entry(&format!("{caller}{number}"), origin)));
            (0..turns).map(|_| lines.pop(|_| true).unwrap().caller.to_string()).collect()
        };
        serve("a", 1000, 200);
        assert_eq!(serve("b", 3, 4), "bbba");
        let order = serve("b", 1000, 200);
        assert!(order.ends_with(&"ab".repeat(50)) || order.ends_with(&"ba".repeat(50)), "{order}");
    }

    #[test]
    fn only_a_heavier_line_is_displaced() {
        let origin = Instant::now();
        let by_calls: fn(&Entry) -> usize = |_| 1;
        let by_bytes: fn(&Entry) -> usize = |entry| entry.bytes;
        for (words, newcomer, weight, expected) in [
            ("a1 a2 a3 b4", "b9", by_calls, Some(3)),
            ("a1 a2 b4", "b9", by_calls, None),
            ("a1 a2 a3", "a9", by_calls, None),
            ("a1 a2 a3", "b9-", by_calls, None),
            ("a1! a2! a3!", "b9", by_calls, None),
            ("a1+ a2+ a3 b4 b5 b6 b7", "c9+", by_bytes, Some(2)),
            ("a1+ a2+", "c9++", by_bytes, None),
        ] {
            let displaced = lines(words, origin).displace(&entry(newcomer, origin), weight);
            assert_eq!(displaced.map(|entry| entry.id), expected, "{words} {newcomer}");
        }
    }
}
