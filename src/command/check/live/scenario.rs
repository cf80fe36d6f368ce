//! The requests that try each assumption.

use super::{
    assumptions::Finding,
    token::{
        CheckProperty, FIRST_PROPERTIES, LIFETIME_SECONDS, Listed, Throwaway, TokenView,
        wire_property,
    },
};
use crate::{
    authlete::{
        AuthleteError, AuthleteRequest, Kind,
        wire::{self, Update},
    },
    clock::now_millis,
};

const LATER_PROPERTY: CheckProperty = ("check-later", false);

const THUMBPRINT_OF_NO_KEY: &str = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

/// Fifty years, which is beyond any default lifetime.
const DISTANT_MILLIS: i64 = 50 * 365 * 24 * 3600 * 1000;

const SCOPE_ADVICE: &str = "--scope that the client in --client-id may request";

/// A step ends early, as an `Err`, with any finding but that its assumption holds.
type Step = Result<(), Finding>;

impl From<AuthleteError> for Finding {
    /// Each step sends only what the sandbox accepts, so a refusal is a difference.
    fn from(error: AuthleteError) -> Self {
        match error.kind {
            Kind::BadRequest | Kind::NotFound => Self::Differs(error.to_string()),
            Kind::CallerGone => Self::NotTried("the check was interrupted".into()),
            _ => Self::NotTried(error.to_string()),
        }
    }
}

/// Returns the findings in the order of `ASSUMPTIONS`. The steps run in another
/// order, so that those which could lose the token come last. An error means that `--scope` is wrong.
pub async fn run(token: &mut Throwaway<'_>, created: &TokenView) -> Result<[Finding; 16], String> {
    let read = reads_show_everything(token, created).await;
    if read.is_ok() && is_scope_dropped(token).await {
        return Err(format!(
            "Authlete drops the scope {:?} from the live check's token\n  Give a {SCOPE_ADVICE}.",
            token.options.scope
        ));
    }
    let replace = properties_are_replaced(token).await;
    let entry = list(token).await;
    let clear = empty_lists_clear(token).await;
    let refresh_scopes = the_refresh_token_lost_the_scope(token, created, &entry).await;
    let by_hash = hashes_hide_the_value(token, &entry).await;
    let by_refresh = refresh_tokens_name_it(token, created, &entry).await;
    let first_only = only_the_first_identifier_counts(token, created).await;
    let unknown = unknown_tokens_are_not_found(token).await;
    let read_attachment = reads_leave_the_attachment_flag(token).await;
    let attachment = false_leaves_the_attachment_flag(token).await;
    let read_binding = reads_leave_the_dpop_binding(token).await;
    let by_id = the_id_names_it(token, created).await;
    let read_persistence = reads_leave_persistence(token).await;
    let persistent = persistence_lasts_until_an_expiry(token).await;
    let revive = expired_tokens_can_be_updated(token).await;
    let no_client = Err(Finding::NotTried("one token cannot show it".into()));
    Ok([
        read,
        clear,
        replace,
        persistent,
        attachment,
        revive,
        by_id,
        unknown,
        by_hash,
        first_only,
        no_client,
        by_refresh,
        refresh_scopes,
        read_persistence,
        read_attachment,
        read_binding,
    ]
    .map(|step| step.err().unwrap_or(Finding::Holds)))
}

fn expect(holds: bool, seen_otherwise: &str) -> Step {
    holds.then_some(()).ok_or_else(|| Finding::Differs(seen_otherwise.into()))
}

fn need<T>(thing: Option<T>, cause: &str) -> Result<T, Finding> {
    thing.ok_or_else(|| Finding::NotTried(cause.into()))
}

fn with_properties(properties: &[CheckProperty]) -> Update<'static> {
    let items = properties.iter().copied().map(wire_property).map(wire::Item::Given);
    Update { properties: Some(items.collect()), ..Default::default() }
}

fn expiring_in(seconds: i64) -> Update<'static> {
    Update { access_token_expires_at: Some(now_millis() + seconds * 1000), ..Default::default() }
}

/// Makes `change`, and returns its reply and a read. Either may leave a list out.
async fn change_and_read(
    token: &Throwaway<'_>,
    change: Update<'_>,
) -> Result<[TokenView; 2], AuthleteError> {
    Ok([token.change(change).await?, token.read().await?])
}

async fn reads_show_everything(token: &Throwaway<'_>, created: &TokenView) -> Step {
    let [shown, hidden] = FIRST_PROPERTIES;
    let scope = &token.options.scope;
    // The second read shows that the first one changed nothing.
    for read in [token.read().await?, token.read().await?] {
        expect(read.has(shown), "the reply left out or changed a property")?;
        expect(read.has(hidden), "the reply left out or changed a hidden property")?;
        if !read.scopes.contains(scope) {
            let cause = &format!("no reply shows the scope; give a {SCOPE_ADVICE}");
            need(created.scopes.contains(scope).then_some(()), cause)?;
            let seen = format!(
                "the reply left out the scopes, unless you must give another {SCOPE_ADVICE}"
            );
            return Err(Finding::Differs(seen));
        }
    }
    Ok(())
}

/// Authlete may create a token with a scope that an update then drops, because the client may not
/// request it. This can tell only once reads are known to show scopes.
async fn is_scope_dropped(token: &Throwaway<'_>) -> bool {
    let scopes = Some(std::slice::from_ref(&token.options.scope));
    let views = change_and_read(token, Update { scopes, ..Default::default() }).await;
    views.is_ok_and(|[_, read]| !read.scopes.contains(&token.options.scope))
}

async fn properties_are_replaced(token: &Throwaway<'_>) -> Step {
    let views = change_and_read(token, with_properties(&[LATER_PROPERTY])).await?;
    let is_shown = |property| views.iter().any(|view| view.has_key(property));
    expect(!FIRST_PROPERTIES.into_iter().any(is_shown), "the earlier properties stayed")?;
    need(is_shown(LATER_PROPERTY).then_some(()), "no reply shows the properties")
}

async fn empty_lists_clear(token: &Throwaway<'_>) -> Step {
    let scopes = Some(std::slice::from_ref(&token.options.scope));
    let before =
        change_and_read(token, Update { scopes, ..with_properties(&[LATER_PROPERTY]) }).await?;
    let after =
        change_and_read(token, Update { scopes: Some(&[]), ..with_properties(&[]) }).await?;
    let has_scopes = |views: &[TokenView; 2]| views.iter().any(|view| !view.scopes.is_empty());
    let has_property =
        |views: &[TokenView; 2]| views.iter().any(|view| view.has_key(LATER_PROPERTY));
    expect(!has_scopes(&after), "the scopes stayed")?;
    expect(!has_property(&after), "the properties stayed")?;
    let had_both = has_scopes(&before) && has_property(&before);
    need(had_both.then_some(()), "no reply shows one of the lists")
}

async fn list(token: &Throwaway<'_>) -> Result<Listed, Finding> {
    let entry = token.list().await;
    let entry = entry.map_err(|error| Finding::NotTried(format!("List failed: {error}")))?;
    need(entry, "List does not single the token out")
}

/// `before` is the token's entry from before an update removed its scope.
async fn the_refresh_token_lost_the_scope(
    token: &Throwaway<'_>,
    created: &TokenView,
    before: &Result<Listed, Finding>,
) -> Step {
    let scope = &token.options.scope;
    need(created.refresh_value.as_ref(), "it got no refresh token")?;
    let had_it = before.clone()?.refresh_scopes.contains(scope);
    need(had_it.then_some(()), "List does not show the refresh token's scopes, as on API v2")?;
    let after = list(token).await?;
    need((!after.scopes.contains(scope)).then_some(()), "the scope could not be removed")?;
    expect(!after.refresh_scopes.contains(scope), "the refresh token kept the scope")
}

async fn hashes_hide_the_value(token: &Throwaway<'_>, entry: &Result<Listed, Finding>) -> Step {
    let hash = entry.clone()?.hash;
    let access_token_hash = Some(hash.as_str());
    let view = token.update(Update { access_token_hash, ..Default::default() }).await?;
    expect(view.value.as_ref() != Some(&token.value), "the reply had the value")
}

async fn refresh_tokens_name_it(
    token: &Throwaway<'_>,
    created: &TokenView,
    entry: &Result<Listed, Finding>,
) -> Step {
    let refresh_token = Some(need(created.refresh_value.as_deref(), "it got no refresh token")?);
    token.update(Update { refresh_token, ..Default::default() }).await?;
    let hash = need(entry.clone()?.refresh_hash, "List gives no refresh token's hash")?;
    token.update(Update { refresh_token_hash: Some(&hash), ..Default::default() }).await?;
    Ok(())
}

async fn only_the_first_identifier_counts(token: &Throwaway<'_>, created: &TokenView) -> Step {
    let refresh_token = created.refresh_value.as_deref();
    let token_id = created.id.as_deref();
    need(refresh_token.or(token_id), "the token has no second identifier")?;
    let names = Update { refresh_token, token_id, ..Update::of(&token.unknown) };
    match token.update(names).await {
        Err(error) if error.kind == Kind::NotFound => Ok(()),
        Err(error) => Err(error.into()),
        Ok(_) => expect(false, "a later identifier found the token"),
    }
}

/// Accepts each reply that callers of Delete and Revoke see as TOKEN_NOT_FOUND.
async fn unknown_tokens_are_not_found(token: &Throwaway<'_>) -> Step {
    let revoke = wire::Revoke::AccessToken { access_token_identifier: &token.unknown };
    for (request, has_count) in
        [(AuthleteRequest::delete(&token.unknown), false), (AuthleteRequest::revoke(revoke)?, true)]
    {
        match token.send(&request, |reply| reply.count("count")).await {
            Err(error) if error.kind == Kind::NotFound => {}
            Ok(Some(0)) if has_count => {}
            Err(error) if matches!(error.kind, Kind::Misconfigured | Kind::BadResponse) => {
                expect(false, &error.to_string())?
            }
            Err(error) => return Err(error.into()),
            Ok(_) => expect(false, "it succeeded")?,
        }
    }
    Ok(())
}

/// Makes `change`, and tries whether what it set survives being read. `is_set` looks for that in a
/// reply, and returns `None` if the reply does not say.
async fn reads_leave(
    token: &Throwaway<'_>,
    change: Update<'_>,
    is_set: impl Fn(&TokenView) -> Option<bool>,
) -> Step {
    // A failure says nothing about reads: the service may lack this feature, for example.
    let not_tried = |error: AuthleteError| Finding::NotTried(error.to_string());
    let changed = token.change(change).await.map_err(not_tried)?;
    need(is_set(&changed).filter(|is_set| *is_set), "no reply shows that it was set")?;
    // The first reply might show the token as it was before that read.
    for _ in 0..2 {
        let read = token.read().await.map_err(not_tried)?;
        expect(need(is_set(&read), "a read does not show it")?, "it was reset")?;
    }
    Ok(())
}

async fn reads_leave_persistence(token: &Throwaway<'_>) -> Step {
    let change = Update { access_token_persistent: Some(true), ..Default::default() };
    // Whether "never" is reported as 0 or as a distant time is another assumption.
    let never_expires = |view: &TokenView| {
        Some(view.expires_at == 0 || view.expires_at > now_millis() + DISTANT_MILLIS)
    };
    reads_leave(token, change, never_expires).await
}

async fn reads_leave_the_attachment_flag(token: &Throwaway<'_>) -> Step {
    let change = Update { for_external_attachment: Some(true), ..Default::default() };
    // A reply may leave out a flag that is false.
    reads_leave(token, change, |view| Some(view.is_external_attachment)).await
}

async fn reads_leave_the_dpop_binding(token: &Throwaway<'_>) -> Step {
    let change = Update { dpop_key_thumbprint: Some(THUMBPRINT_OF_NO_KEY), ..Default::default() };
    let is_bound =
        |view: &TokenView| view.token_type.as_ref().map(|name| name.eq_ignore_ascii_case("DPoP"));
    reads_leave(token, change, is_bound).await
}

async fn false_leaves_the_attachment_flag(token: &Throwaway<'_>) -> Step {
    let set = async |flag| {
        token.change(Update { for_external_attachment: Some(flag), ..Default::default() }).await
    };
    need(set(true).await?.is_external_attachment.then_some(()), "no reply shows the flag")?;
    expect(set(false).await?.is_external_attachment, "false cleared the flag")
}

async fn the_id_names_it(token: &mut Throwaway<'_>, created: &TokenView) -> Step {
    let token_id = Some(need(created.id.as_deref(), "the token has no id, as on API v2")?);
    token.update(Update { token_id, ..Default::default() }).await?;
    token.change(Update { token_id: Some(&token.unknown), ..Default::default() }).await?;
    token.rotate().await?;
    token.update(Update { token_id, ..Default::default() }).await?;
    Ok(())
}

async fn persistence_lasts_until_an_expiry(token: &Throwaway<'_>) -> Step {
    let set = async |flag| {
        token.change(Update { access_token_persistent: Some(flag), ..Default::default() }).await
    };
    let on = set(true).await?;
    let off = set(false).await?;
    let limited = token.change(expiring_in(LIFETIME_SECONDS)).await?;
    expect(on.expires_at == 0, "a persistent token reported an expiry")?;
    expect(off.expires_at == 0, "false ended its persistence")?;
    expect(limited.expires_at > 0, "an expiry did not end its persistence")
}

async fn expired_tokens_can_be_updated(token: &Throwaway<'_>) -> Step {
    token.change(expiring_in(-60)).await?;
    let revived = token.change(expiring_in(60)).await?;
    expect(revived.expires_at > now_millis(), "the token stayed expired")
}
