//! Decides what one reply from Authlete means.

use encoding_rs::UTF_8;
use serde_json::value::to_raw_value;

use super::{Reply, scrub::Scrubber};
use crate::authlete::{
    code,
    credential::Credential,
    error::{AuthleteError, Kind},
    json::Object,
    request::AuthleteRequest,
    rules::Absence,
};

impl Reply {
    /// Passes the body of a successful reply to `read`, and converts any other reply to an error.
    /// It also returns Authlete's result code, if the reply has one that is safe to log.
    pub fn interpret<T>(
        &self,
        request: &AuthleteRequest,
        credential: &Credential,
        read: impl Fn(&Object) -> T,
    ) -> (Result<T, AuthleteError>, Option<String>) {
        let content = self.content();
        let (text, _, is_lossy) = UTF_8.decode(&content);
        let text = &*text;
        let parsed = Object::parse_start(text);
        let readable = parsed.is_some();
        // Any other status with no content, such as 202, may be a firewall's challenge.
        let has_content = parsed.as_ref().is_some_and(|body| !body.is_empty());
        let is_success = (readable || text.trim().is_empty())
            && (has_content || matches!(self.status.as_u16(), 200 | 204))
            && (request.rules.is_success)(parsed.as_ref());
        let body = parsed.unwrap_or_default();
        let scrub = |message: &str| Scrubber::of(request, credential, text).scrub(message);

        let action = body.borrowed_text("action");
        let code = body.text("resultCode");
        let failure = self.failure(request, action.as_deref(), code.as_deref(), is_success);
        let is_authletes_answer = self.is_from_authlete(action.as_deref(), code.as_deref());
        let is_foreign = !self.status.is_success() && action.is_none() && code.is_none();
        let result_code =
            code.filter(|code| code::is_authletes(code) || (is_word(code) && scrub(code) == *code));

        let Some(kind) = failure else {
            // The caller may see its own token's data, so a successful reply is scrubbed only where
            // it quotes this server's credential.
            let scrubbed = ["resultCode", "resultMessage"].map(|name| {
                let raw = body.raw(name);
                let suspect = credential.is_quoted_in(raw) || raw.contains('\\');
                let text = suspect
                    .then(|| body.text(name))?
                    .filter(|text| credential.is_quoted_in(text))?;
                Some((name, to_raw_value(&scrub(&text)).ok()?))
            });
            let mut body = body;
            body.is_lossy = is_lossy;
            scrubbed.iter().flatten().for_each(|(name, value)| body.set(name, value));
            return (Ok(read(&body)), result_code);
        };
        let mut detail = format!("HTTP {}", self.status.as_u16());
        if kind == Kind::BadResponse {
            detail +=
                if readable { " without what a success holds" } else { " with no JSON object" };
        }
        if let Some(message) = body.text("resultMessage").filter(|message| !message.is_empty()) {
            detail = format!("{detail}: {}", scrub(&message));
        }
        let mut error = self.annotate(AuthleteError::new(kind, detail));
        error.is_authletes_answer = is_authletes_answer;
        error.is_foreign_reply = is_foreign;
        (Err(error), result_code)
    }

    /// Whether Authlete itself wrote this reply. The statuses 502 and 504 always come from a gateway
    /// that has given up waiting, which may be one of Authlete's own.
    fn is_from_authlete(&self, action: Option<&str>, code: Option<&str>) -> bool {
        let has_its_marks = matches!(action, Some("OK" | "INTERNAL_SERVER_ERROR"))
            || code.is_some_and(code::is_authletes);
        has_its_marks && !matches!(self.status.as_u16(), 502 | 504)
    }

    fn failure(
        &self,
        request: &AuthleteRequest,
        action: Option<&str>,
        code: Option<&str>,
        is_success: bool,
    ) -> Option<Kind> {
        let absence = &request.rules.absence;
        let is_absent = *absence != Absence::ActionOnly && code.is_some_and(code::is_no_such_token);
        // A 404 without a result code may come from a proxy, so it says nothing about the token.
        let may_be_absent = *absence == Absence::CodeOr404
            && code.is_some_and(|code| !code::is_about_something_else(code));
        let is_callers_mistake = code.is_some_and(code::is_callers_mistake);
        Some(match (action, self.status.as_u16()) {
            _ if is_absent => Kind::NotFound,
            (Some("BAD_REQUEST"), _) => Kind::BadRequest,
            (Some("FORBIDDEN"), _) => Kind::Forbidden,
            (Some("NOT_FOUND"), _) => Kind::NotFound,
            (Some("INTERNAL_SERVER_ERROR"), _) => Kind::Internal,
            (_, 200..=299) if is_success => return None,
            (_, 403) if is_callers_mistake => Kind::Forbidden,
            (_, 200..=299 | 401 | 404) if is_callers_mistake => Kind::BadRequest,
            (_, 400 | 413 | 414 | 422) => Kind::BadRequest,
            (_, 401) => Kind::Unauthorized,
            (_, 403) => Kind::AccessDenied,
            (_, 404) if may_be_absent => Kind::NotFound,
            // RFC 9110, section 15.5.20: the request may be retried on another connection.
            (_, 421) => Kind::NotProcessed,
            (_, 429) => Kind::RateLimited,
            (_, 408 | 500..) => Kind::ServerOrNetwork,
            (_, 300..) => Kind::Misconfigured,
            _ => Kind::BadResponse,
        })
    }
}

fn is_word(code: &str) -> bool {
    !code.is_empty() && code.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::authlete::{Scheme, wire};

    fn update() -> AuthleteRequest {
        AuthleteRequest::update(wire::Update { access_token: Some("old"), ..Default::default() })
            .unwrap()
    }

    fn revoke() -> AuthleteRequest {
        AuthleteRequest::revoke(wire::Revoke::AccessToken { access_token_identifier: "t" }).unwrap()
    }

    fn meaning(request: &AuthleteRequest, status: u16, body: &str) -> Result<(), Kind> {
        let status = http::StatusCode::from_u16(status).unwrap();
        let reply = Reply {
            status,
            wait: None,
            follow_up: None,
            encoding: String::new(),
            body: body.to_owned().into(),
        };
        let credential = Credential::new(&Scheme::Bearer, "secret").unwrap();
        reply.interpret(request, &credential, |_| ()).0.map_err(|error| error.kind)
    }

    #[test]
    fn a_failing_action_decides_before_the_status() {
        let cases = [
            (200, "OK", Ok(())),
            (200, "BRAND_NEW", Err(Kind::BadResponse)),
            (200, "BAD_REQUEST", Err(Kind::BadRequest)),
            (403, "FORBIDDEN", Err(Kind::Forbidden)),
            (404, "NOT_FOUND", Err(Kind::NotFound)),
            (500, "INTERNAL_SERVER_ERROR", Err(Kind::Internal)),
            (400, "OK", Err(Kind::BadRequest)),
        ];
        for (status, action, expected) in cases {
            let body = format!(r#"{{"action":"{action}"}}"#);
            assert_eq!(meaning(&update(), status, &body), expected, "{status} {action}");
        }
    }

    #[test]
    fn a_success_needs_its_check_to_pass() {
        let rotation =
            wire::Update { access_token_value_updated: Some(true), ..Default::default() };
        let list = AuthleteRequest::list(None, None, None, 0..20);
        let delete = AuthleteRequest::delete("t");
        let cases: [(_, &[&str], &[&str]); 4] = [
            (
                AuthleteRequest::update(rotation).unwrap(),
                &[r#"{"action":"OK","accessToken":"new","scopes":7}"#],
                &[
                    r#"{"action":"OK"}"#,
                    r#"{"action":"OK","accessToken":null}"#,
                    r#"{"action":"OK","accessToken":" "}"#,
                    r#"{"action":"OK","accessToken":0}"#,
                    r#"{"accessToken":"new"}"#,
                ],
            ),
            (
                list,
                &[r#"{"totalCount":0,"accessTokens":null}"#, r#"{"accessTokens":[{"scopes":7}]}"#],
                &[
                    "{}",
                    r#"{"error":"maintenance"}"#,
                    r#"{"totalCount":0,"resultCode":"A001101"}"#,
                    r#"{"totalCount":1,"accessTokens":"hidden"}"#,
                    r#"{"totalCount":2,"accessTokens":[{},7]}"#,
                ],
            ),
            (
                revoke(),
                &[r#"{"count":0,"resultCode":"A312001"}"#, r#"{"count":1}"#],
                &["{}", r#"{"count":-1}"#, r#"{"count":0,"error":"maintenance"}"#],
            ),
            (
                delete,
                &["", "\n", "{}", r#"{"action":"OK","new":1}"#, r#"{"resultCode":"A161001"}"#],
                &[
                    r#"{"error":"maintenance"}"#,
                    r#"{"message":"later"}"#,
                    r#"{"resultCode":"A161101"}"#,
                    "[]",
                ],
            ),
        ];
        for (request, good, bad) in cases {
            for body in good {
                assert_eq!(meaning(&request, 200, body), Ok(()), "{body}");
            }
            for body in bad {
                assert_eq!(meaning(&request, 200, body), Err(Kind::BadResponse), "{body}");
            }
        }
    }

    #[test]
    fn only_a_specific_code_says_that_a_token_is_gone() {
        let coded = |code: &str| format!(r#"{{"resultCode":"{code}"}}"#);
        for (request, code) in [
            (update(), "A134202"),
            (AuthleteRequest::delete("t"), "A161202"),
            (revoke(), "A313301"),
        ] {
            for status in [200, 400, 403, 404, 500] {
                assert_eq!(
                    meaning(&request, status, &coded(code)),
                    Err(Kind::NotFound),
                    "{status} {code}"
                );
            }
        }
        for request in [AuthleteRequest::delete("t"), revoke()] {
            for code in ["A000201", "404", "A457101", "A458101"] {
                assert_eq!(
                    meaning(&request, 404, &coded(code)),
                    Err(Kind::Misconfigured),
                    "{code}"
                );
            }
            assert_eq!(meaning(&request, 404, &coded("A999299")), Err(Kind::NotFound));
            assert_eq!(meaning(&request, 404, "{}"), Err(Kind::Misconfigured));
        }
        let read = AuthleteRequest::read(&wire::Update::default()).unwrap();
        let rotation =
            wire::Update { access_token_value_updated: Some(true), ..Default::default() };
        for request in [update(), read, AuthleteRequest::update(rotation).unwrap()] {
            assert_eq!(meaning(&request, 400, &coded("A134202")), Err(Kind::NotFound));
            assert_eq!(meaning(&request, 404, &coded("A999299")), Err(Kind::Misconfigured));
        }
        let list = AuthleteRequest::list(None, None, None, 0..20);
        assert_eq!(meaning(&list, 404, &coded("A313301")), Err(Kind::Misconfigured));
    }

    #[test]
    fn no_code_makes_a_create_say_that_a_token_is_gone() {
        let create = AuthleteRequest::create(wire::Create::default()).unwrap();
        for (status, expected) in
            [(400, Kind::BadRequest), (404, Kind::Misconfigured), (500, Kind::ServerOrNetwork)]
        {
            assert_eq!(meaning(&create, status, r#"{"resultCode":"A134202"}"#), Err(expected));
        }
    }

    #[test]
    fn with_no_action_the_status_decides() {
        let cases = [
            (&[200, 204][..], Kind::BadResponse),
            (&[400, 413, 414, 422], Kind::BadRequest),
            (&[401], Kind::Unauthorized),
            (&[403], Kind::AccessDenied),
            (&[301, 307, 404, 405], Kind::Misconfigured),
            (&[408, 500, 503, 599], Kind::ServerOrNetwork),
        ];
        for (statuses, kind) in cases {
            for status in statuses {
                assert_eq!(meaning(&update(), *status, "<html>"), Err(kind), "{status}");
            }
        }
    }
}
