//! Whether Authlete's reads can be trusted to show a token's lists.
//!
//! An edit reads a token with an update that changes nothing, and Authlete does not
//! document that the reply has the lists. If it left one out, every edit would erase
//! that list's other items. An empty list looks just the same, so the first edit that
//! fills an empty list checks that a read then shows what it wrote. That is a *trial*.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    time::Duration,
};

use authlete_grpc::v1::{TokenUpdateRequest, TokenUpdateResponse, Warning, WarningReason};
use strum::IntoStaticStr;
use tokio::{
    sync::{Mutex, MutexGuard},
    time::timeout,
};

use crate::{
    authlete::{AuthleteRequest, wire},
    call::{Call, CallError},
    service::{
        Service,
        update::{
            changes::{edits_properties, edits_scopes},
            translate::{read, translate},
        },
        warning,
    },
    telemetry::Metrics,
};

/// How long an edit waits for another token's edit to finish its trial. After
/// that it makes its own, so that one slow write cannot hold up every token.
const LONGEST_TRIAL_WAIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum List {
    Scopes,
    Properties,
}

impl List {
    const BOTH: [Self; 2] = [Self::Scopes, Self::Properties];

    fn is_empty_in(self, token: &TokenUpdateResponse) -> bool {
        match self {
            Self::Scopes => token.scopes.is_empty(),
            Self::Properties => token.properties.is_empty(),
        }
    }

    fn is_edited_by(self, edit: &TokenUpdateRequest) -> bool {
        match self {
            Self::Scopes => edits_scopes(edit),
            Self::Properties => edits_properties(edit),
        }
    }

    fn is_added_to_by(self, edit: &TokenUpdateRequest) -> bool {
        match self {
            Self::Scopes => !edit.add_scopes.is_empty(),
            Self::Properties => !edit.set_properties.is_empty(),
        }
    }
}

/// What this process has seen of reads.
pub struct ReadTrust {
    lists: [ListTrust; 2],
    /// Held by the edit that is on trial, so that a wrong guess harms one token, not many.
    trial: Mutex<()>,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct ListTrust {
    /// A read has shown the list with items. After that, reads are always trusted.
    was_shown: AtomicBool,
    was_left_out: AtomicBool,
}

/// An edit that is about to fill `lists`, which it read as empty with no proof that they were.
pub struct Trial<'a> {
    lists: Vec<List>,
    _only_one: Option<MutexGuard<'a, ()>>,
}

impl ReadTrust {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        let trust = Self { lists: Default::default(), trial: Mutex::new(()), metrics };
        List::BOTH.into_iter().for_each(|list| trust.publish(list));
        trust
    }

    /// Learns from the reply to an update that asked for no change.
    pub fn note_read(&self, token: &TokenUpdateResponse) {
        for list in List::BOTH.into_iter().filter(|list| !list.is_empty_in(token)) {
            if !self.is_proven(list) && !self.trust_in(list).was_shown.swap(true, SeqCst) {
                self.publish(list);
            }
        }
    }

    /// Refuses an edit whose read, `token`, may have left out a list that it edits.
    pub fn permit(
        &self,
        edit: &TokenUpdateRequest,
        token: &TokenUpdateResponse,
    ) -> Result<(), CallError> {
        let is_suspect = |list: &List| {
            list.is_edited_by(edit) && list.is_empty_in(token) && self.is_unsafe(*list)
        };
        let suspect = List::BOTH.into_iter().find(is_suspect);
        suspect.map_or(Ok(()), |list| Err(CallError::EditsUnsafe(list.into())))
    }

    /// Returns a trial if the edit read a list as empty, and no read has yet shown that list.
    pub async fn begin_trial(&self, edit: &TokenUpdateRequest, call: &Call) -> Option<Trial<'_>> {
        // The edit's own read has proven any list that it showed with items.
        let unproven = || -> Vec<_> {
            let is_unproven = |list: &List| list.is_added_to_by(edit) && !self.is_proven(*list);
            List::BOTH.into_iter().filter(is_unproven).collect()
        };
        if unproven().is_empty() {
            return None;
        }
        let max_wait = LONGEST_TRIAL_WAIT.min(call.context.waiter.time_left() / 2);
        let only_one = timeout(max_wait, self.trial.lock()).await.ok();
        Some(Trial { lists: unproven(), _only_one: only_one })
            .filter(|trial| !trial.lists.is_empty())
    }

    fn distrust(&self, list: List) -> Warning {
        let name = <&str>::from(list);
        if !self.trust_in(list).was_left_out.swap(true, SeqCst) {
            tracing::error!(
                list = name,
                "Authlete left out items that an edit had just written, so edits may erase a list's \
                 other items. Those that read it as empty are now refused; run `check --live`"
            );
        }
        self.publish(list);
        let message = format!(
            "the edit was applied, but Authlete's replies leave out {name}, so it may have erased \
             the token's other {name}; restore them with a whole set, and tell the operator"
        );
        warning::new(WarningReason::EditsUnsafe, message)
    }

    fn publish(&self, list: List) {
        let gauge = self.metrics.edits_unsafe.get_or_create(&[("list", list.into())]);
        gauge.set(self.is_unsafe(list).into());
    }

    /// Whether any read has shown `list` with items.
    pub fn is_proven(&self, list: List) -> bool {
        self.trust_in(list).was_shown.load(SeqCst)
    }

    fn is_unsafe(&self, list: List) -> bool {
        self.trust_in(list).was_left_out.load(SeqCst) && !self.is_proven(list)
    }

    fn trust_in(&self, list: List) -> &ListTrust {
        let [scopes, properties] = &self.lists;
        if list == List::Scopes { scopes } else { properties }
    }
}

/// What the replies of a trial show of the list that it filled.
#[derive(Clone, Copy)]
struct Shown {
    /// Whether the reply to the write has any item. It need not have all of them, because Authlete
    /// may drop some.
    by_write: bool,
    /// The same for the read that followed, or `None` if that failed or was not made.
    by_read: Option<bool>,
}

/// Whether a trial shows that edits of `list` erase items which they cannot see. The manual's page
/// on edits has the same table.
fn is_left_out(list: List, shown: Shown) -> bool {
    match (list, shown.by_write, shown.by_read) {
        // Reads show the list.
        (_, _, Some(true)) => false,
        // The token has items, and the read left them out.
        (_, true, Some(false)) => true,
        // Nothing is known of reads, so a later edit makes the trial again.
        (_, true, None) => false,
        // Authlete is documented to drop a scope that the client may not have, and its published
        // reply has scopes. So this is what a caller's misspelt scope looks like.
        (List::Scopes, false, _) => false,
        // Authlete has no known reason to drop every property, as reserved keys are never sent.
        (List::Properties, false, _) => true,
    }
}

impl Trial<'_> {
    /// Judges reads by `written`, the reply to the edit's write, and by one more read. Returns a
    /// warning for each list that they leave out.
    pub async fn judge(
        self,
        edit: &TokenUpdateRequest,
        written: &TokenUpdateResponse,
        service: &Service,
        call: &mut Call,
    ) -> Vec<Warning> {
        let shown = |list: List, by_read| Shown { by_write: !list.is_empty_in(written), by_read };
        let depends_on_read = |list: &List| is_left_out(*list, shown(*list, Some(false)));
        if !self.lists.iter().any(depends_on_read) {
            return Vec::new();
        }
        let read = read_again(edit, written, service, call).await;
        if let Some(token) = &read {
            service.read_trust.note_read(token);
        }
        let left_out = self.lists.iter().copied().filter(|list| {
            let by_read = read.as_ref().map(|token| !list.is_empty_in(token));
            is_left_out(*list, shown(*list, by_read))
        });
        left_out.map(|list| service.read_trust.distrust(list)).collect()
    }
}

/// The caller must get its response even if this read fails. So the read has its own deadline, and
/// only its attempts are recorded.
async fn read_again(
    edit: &TokenUpdateRequest,
    written: &TokenUpdateResponse,
    service: &Service,
    call: &mut Call,
) -> Option<TokenUpdateResponse> {
    let names = match edit.access_token_value_updated() {
        true => wire::Update::of(&written.access_token),
        false => translate(edit, call.now),
    };
    let mut context = call.context.clone();
    context.waiter.deadline -= context.waiter.time_left() / 2;
    let sent = service.authlete.send(&AuthleteRequest::read(&names).ok()?, &context, read).await;
    call.record_extra(&sent.report);
    sent.result.ok()
}
