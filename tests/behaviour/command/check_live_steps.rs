//! The token of `check --live`, and the later steps of the assumptions that take several.

use std::sync::Mutex;

use serde_json::{Value, json};

use super::check_live::{live, numbers, refuse};
use crate::support::{
    altered::{Passing, altered_sandbox},
    *,
};

#[tokio::test]
async fn it_creates_one_token_for_five_minutes_and_prints_what_holds() {
    let (_sandbox, upstream) = altered_sandbox(|_| ()).await;
    let finished = live(Setup::v3(&upstream.url)).run("check").await;
    assert_eq!(numbers(&finished, "holds"), [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 13, 14, 15, 16]);
    let creations = upstream.seen().into_iter().filter(|seen| seen.line.ends_with("/create"));
    let fields = ["clientId", "scopes", "accessTokenDuration", "refreshTokenDuration"];
    let sent: Vec<_> = creations.map(|seen| fields.map(|name| seen.json()[name].take())).collect();
    assert_eq!(json!(sent), json!([[2000, ["email"], 300, 300]]));
}

/// Its second argument has the latest value of each field in any request so far.
type Alteration = fn(&mut Passing, &Value);

fn seconds_left(passing: &Passing) -> i64 {
    passing.request["accessTokenExpiresAt"].as_i64().map_or(0, |at| (at - now_millis()) / 1000)
}

const DIFFERENCES: [(usize, Alteration); 9] = [
    (4, |passing, _| {
        if passing.request["accessTokenPersistent"] == true {
            passing.reply["accessTokenExpiresAt"] = 1000.into();
        }
    }),
    (4, |passing, _| {
        if passing.request["accessTokenPersistent"] == false {
            passing.reply["accessTokenExpiresAt"] = 1000.into();
        }
    }),
    (4, |passing, _| {
        if seconds_left(passing) > 100 {
            passing.reply["accessTokenExpiresAt"] = 0.into();
        }
    }),
    (6, |passing, _| {
        if (1..100).contains(&seconds_left(passing)) {
            passing.reply["accessTokenExpiresAt"] = 1000.into();
        }
    }),
    (7, |passing, _| {
        if passing.request["accessToken"].is_string() && passing.request["tokenId"].is_string() {
            refuse(passing, "NOT_FOUND");
        }
    }),
    (7, |passing, earlier| {
        if earlier["accessTokenValueUpdated"] == true && passing.request["tokenId"].is_string() {
            refuse(passing, "NOT_FOUND");
        }
    }),
    (8, |passing, _| {
        if passing.operation == "revoke" && passing.status == 404 {
            passing.instead = Some(Step::json(400, json!({"resultCode": "A999299"})));
        }
    }),
    (9, |passing, earlier| {
        if passing.request["accessTokenHash"].is_string() {
            passing.reply["accessToken"] = earlier["accessToken"].clone();
        }
    }),
    (12, |passing, _| {
        if passing.request["refreshTokenHash"].is_string() {
            refuse(passing, "NOT_FOUND");
        }
    }),
];

#[tokio::test]
async fn a_difference_in_any_one_step_is_named() {
    for (index, (number, alteration)) in DIFFERENCES.into_iter().enumerate() {
        let earlier = Mutex::new(json!({}));
        let (_sandbox, upstream) = altered_sandbox(move |passing| {
            let mut earlier = earlier.lock().unwrap();
            if passing.request.is_object() {
                *earlier = with(earlier.clone(), passing.request.clone());
            }
            alteration(passing, &earlier);
        })
        .await;
        let finished = live(Setup::v3(&upstream.url)).run("check").await;
        assert_eq!(numbers(&finished, "differs"), [number], "{index}: {}", finished.stdout);
    }
}

#[tokio::test]
async fn a_read_that_resets_something_fails_the_check_and_leaves_no_token() {
    // The columns are the assumption, the field that is reset unless it is sent again, and how the
    // reply shows that.
    let rows = [
        (14, "accessTokenPersistent", json!({"accessTokenExpiresAt": now_millis() + 86_400_000})),
        (15, "forExternalAttachment", json!({"forExternalAttachment": false})),
        (16, "dpopKeyThumbprint", json!({"tokenType": "Bearer"})),
    ];
    for (number, field, reset) in rows {
        // Authlete may answer the first read with the token as it was before.
        for replies_until_shown in [0, 1] {
            let reads = Mutex::new(None);
            let reset = reset.clone();
            let (sandbox, upstream) = altered_sandbox(move |passing| {
                let mut reads = reads.lock().unwrap();
                if passing.request.get(field).is_some() {
                    *reads = Some(0);
                } else if let Some(count) =
                    reads.as_mut().filter(|_| passing.is_read() && passing.reply["action"] == "OK")
                {
                    if *count >= replies_until_shown {
                        passing.reply = with(passing.reply.take(), reset.clone());
                    }
                    *count += 1;
                }
            })
            .await;
            let finished = live(Setup::v3(&upstream.url)).run("check").await;
            assert_eq!((finished.code, numbers(&finished, "differs")), (Some(1), vec![number]));
            assert_has(&finished.stderr, "Get is unsafe");
            assert_eq!(sandbox.token_count().await, 1);
        }
    }
}

#[tokio::test]
async fn the_last_line_counts_what_was_not_tried_and_a_missing_feature_is_no_failure() {
    type Alter = fn(&mut Passing);
    let rows: [(Alter, &[usize], &str, &str); 3] = [
        (|_| (), &[11], "OK: ", "; 1 assumption was not tried"),
        (
            |passing| {
                if passing.is_read() {
                    passing.leave_out("tokenType")
                }
            },
            &[11, 16],
            "OK, but the check is incomplete",
            "; 2 assumptions were not tried",
        ),
        (
            |passing| {
                if passing.request["dpopKeyThumbprint"].is_string() {
                    refuse(passing, "BAD_REQUEST");
                } else if passing.operation == "list" {
                    passing.instead = Some(Step::status(429).header("retry-after", "200"));
                }
            },
            &[9, 11, 12, 13, 16],
            "OK, but the check is incomplete",
            "; 5 assumptions were not tried",
        ),
    ];
    for (alteration, not_tried, start, end) in rows {
        let (_sandbox, upstream) = altered_sandbox(alteration).await;
        let finished = live(Setup::v3(&upstream.url)).run("check").await;
        assert_eq!((finished.code, numbers(&finished, "not tried")), (Some(0), not_tried.into()));
        let last = finished.stdout.lines().last().unwrap();
        assert!(last.starts_with(start) && last.ends_with(end), "{last}");
    }
}

#[tokio::test]
async fn whatever_callers_see_as_token_not_found_holds() {
    let (_sandbox, upstream) =
        altered_sandbox(|passing| match (passing.operation, passing.status) {
            ("delete", 404) => {
                passing.instead = Some(Step::json(400, json!({"resultCode": "A161202"})))
            }
            ("revoke", 404) => passing.instead = Some(Step::json(200, json!({"count": 0}))),
            _ => {}
        })
        .await;
    let finished = live(Setup::v3(&upstream.url)).run("check").await;
    assert!(numbers(&finished, "holds").contains(&8), "{}", finished.stdout);
}

#[tokio::test]
async fn a_read_is_not_blamed_for_a_feature_that_was_never_set() {
    let rows =
        [(14, "accessTokenPersistent"), (15, "forExternalAttachment"), (16, "dpopKeyThumbprint")];
    for (number, field) in rows {
        // Authlete either ignores the field, or refuses it.
        for is_refused in [false, true] {
            let (_sandbox, upstream) = altered_sandbox(move |passing| {
                if passing.request.as_object_mut().and_then(|all| all.remove(field)).is_some()
                    && is_refused
                {
                    refuse(passing, "BAD_REQUEST");
                }
            })
            .await;
            let finished = live(Setup::v3(&upstream.url)).run("check").await;
            assert!(numbers(&finished, "not tried").contains(&number), "{}", finished.stdout);
            assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        }
    }
}

#[tokio::test]
async fn reads_of_a_persistent_token_are_tried_if_never_is_shown_as_a_distant_time() {
    const END_OF_YEAR_9999: i64 = 253_402_300_799_000;
    let (_sandbox, upstream) = altered_sandbox(|passing| {
        let never_expires = passing.reply["accessTokenExpiresAt"].as_i64().unwrap_or(0) == 0;
        if passing.operation == "update" && passing.reply["action"] == "OK" && never_expires {
            passing.reply["accessTokenExpiresAt"] = END_OF_YEAR_9999.into();
        }
    })
    .await;
    let finished = live(Setup::v3(&upstream.url)).run("check").await;
    assert!(numbers(&finished, "holds").contains(&14), "{}", finished.stdout);
    assert_eq!(numbers(&finished, "differs"), [4]);
}
