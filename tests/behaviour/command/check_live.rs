//! `check --live`, on the sandbox and on mocks that each differ from it in one way.

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio_util::sync::CancellationToken;

use crate::support::{
    altered::{Passing, altered_sandbox},
    process::Finished,
    *,
};

pub fn live(setup: Setup) -> Setup {
    setup.args(["--methods", "Update", "--live", "--client-id", "2000", "--scope", "email"])
}

/// The numbers of the assumptions that have this verdict.
pub fn numbers(finished: &Finished, verdict: &str) -> Vec<usize> {
    let lines = finished.stdout.lines().filter_map(|line| line.strip_prefix(verdict));
    lines.map(|line| line.split_once('.').unwrap().0.trim().parse().unwrap()).collect()
}

#[tokio::test]
async fn the_manuals_assumptions_hold_on_the_sandbox_and_its_token_is_left_alone() {
    let (sandbox, upstream) = altered_sandbox(|_| ()).await;
    let look = async || sandbox.post("update", &json!({"accessToken": "sandbox-token"})).await;
    let before = look().await;
    let setups = [
        (Setup::v3(&upstream.url), vec![11]),
        (Setup::v2(&upstream.url), vec![7, 11, 13]),
        (Setup::sandbox(), vec![11]),
    ];
    for (setup, not_tried) in setups {
        let finished = live(setup).env("RUST_LOG", "trace").run("check").await;
        assert_eq!((finished.code, numbers(&finished, "not tried")), (Some(0), not_tried));
        assert_eq!(numbers(&finished, "differs"), [0; 0]);

        let manual =
            include_str!("../../../docs/sandbox.md").split_once("## Assumptions").unwrap().1;
        let listed = manual.lines().filter(|line| line.starts_with(|c: char| c.is_ascii_digit()));
        assert_eq!(listed.inspect(|line| assert_has(&finished.stdout, line)).count(), 16);
    }
    assert_eq!((sandbox.token_count().await, look().await), (1, before));
}

type Alteration = fn(&mut Passing);

pub fn refuse(passing: &mut Passing, action: &str) {
    let quoted = format!("[A134201] {}", passing.request);
    passing.instead = Some(Step::json(200, json!({"action": action, "resultMessage": quoted})));
}

fn drop_if_empty(passing: &mut Passing, list: &str) {
    if passing.request[list] == json!([]) {
        passing.request[list] = Value::Null;
    }
}

/// Ways to alter the sandbox, each with the number of the assumption that it breaks.
const DIFFERENCES: [(usize, Alteration); 16] = [
    (1, |passing| {
        if passing.is_read() {
            passing.leave_out("scopes")
        }
    }),
    (1, |passing| {
        if passing.is_read() {
            passing.leave_out("properties")
        }
    }),
    (1, |passing| {
        if let Some(list) = passing.reply.get_mut("properties").and_then(Value::as_array_mut) {
            list.retain(|property| property["hidden"] != true);
        }
    }),
    (2, |passing| drop_if_empty(passing, "scopes")),
    (2, |passing| drop_if_empty(passing, "properties")),
    (3, |passing| {
        if passing.request["properties"].as_array().is_some_and(|list| list.len() == 1) {
            let old = json!({"key": "check-shown", "value": "check"});
            passing.request["properties"].as_array_mut().unwrap().push(old);
        }
    }),
    (4, |passing| {
        if passing.reply["accessTokenExpiresAt"] == 0 {
            passing.reply["accessTokenExpiresAt"] = i64::MAX.into();
        }
    }),
    (5, |passing| {
        if passing.request["forExternalAttachment"] == false {
            passing.leave_out("forExternalAttachment");
        }
    }),
    (6, |passing| {
        let time_left =
            passing.request["accessTokenExpiresAt"].as_i64().map(|at| at - now_millis());
        if time_left.is_some_and(|millis| (0..100_000).contains(&millis)) {
            refuse(passing, "NOT_FOUND");
        }
    }),
    (7, |passing| {
        if passing.is_read() && passing.request["tokenId"].is_string() {
            refuse(passing, "BAD_REQUEST")
        }
    }),
    (8, |passing| {
        if passing.status == 404 {
            passing.instead = Some(Step::json(400, json!({"resultCode": "A999299"})))
        }
    }),
    (8, |passing| {
        if passing.status == 404 {
            passing.instead = Some(Step::json(200, json!({"count": 0})))
        }
    }),
    (9, |passing| {
        if passing.request["accessTokenHash"].is_string() {
            refuse(passing, "NOT_FOUND")
        }
    }),
    (10, |passing| {
        if passing.request["refreshToken"].is_string() {
            passing.request["accessToken"] = Value::Null;
        }
    }),
    (12, |passing| {
        if passing.is_read() && passing.request["refreshToken"].is_string() {
            refuse(passing, "BAD_REQUEST")
        }
    }),
    (13, |passing| {
        if let Some(entry) = passing.reply.pointer_mut("/accessTokens/0") {
            entry["refreshTokenScopes"] = json!(["email"]);
        }
    }),
];

#[tokio::test]
async fn each_difference_is_named_and_only_those_that_edits_rest_on_fail() {
    for (number, alteration) in DIFFERENCES {
        let (sandbox, upstream) = altered_sandbox(alteration).await;
        let finished = live(Setup::v3(&upstream.url)).run("check").await;
        let output = finished.stdout.clone() + &finished.stderr;
        assert_eq!(numbers(&finished, "differs"), [number], "{output}");
        assert_eq!(finished.code, Some((number <= 3).into()), "{output}");
        assert_has(&output, if number <= 3 { "edits rest on" } else { "OK, but see the warning" });
        assert_has(&output, " Seen: ");
        assert_eq!(sandbox.token_count().await, 1);
        for seen in upstream.seen().iter().filter(|seen| !seen.body.is_empty()) {
            for name in ["accessToken", "refreshToken"] {
                assert!(seen.json()[name].as_str().is_none_or(|value| !output.contains(value)));
            }
        }
    }
}

#[tokio::test]
async fn an_assumption_of_edits_that_cannot_be_tried_is_a_failure() {
    let (_sandbox, upstream) = altered_sandbox(|passing| passing.leave_out("scopes")).await;
    let finished = live(Setup::v3(&upstream.url)).run("check").await;
    assert_eq!((finished.code, numbers(&finished, "not tried")), (Some(1), vec![1, 2, 11]));
    assert_has(&finished.stderr, "--scope");
}

#[tokio::test]
async fn the_refresh_tokens_scopes_are_not_tried_without_list_or_a_refresh_token() {
    let cases: [(Alteration, &str); 3] = [
        (
            |passing| {
                if passing.operation == "list" {
                    passing.instead = Some(Step::status(403))
                }
            },
            "List failed",
        ),
        (|passing| passing.leave_out("refreshToken"), "it got no refresh token"),
        (|passing| drop_if_empty(passing, "scopes"), "the scope could not be removed"),
    ];
    for (alteration, cause) in cases {
        let (_sandbox, upstream) = altered_sandbox(alteration).await;
        let finished = live(Setup::v3(&upstream.url)).run("check").await;
        let line = finished.stdout.lines().find(|line| line.starts_with("not tried 13."));
        assert_has(line.expect(&finished.stdout), cause);
        // The last case fails for another assumption.
        assert_eq!(finished.code, Some(cause.contains("removed").into()), "{}", finished.stderr);
    }
}

#[tokio::test]
async fn a_wrong_setting_is_named_and_printed_alone() {
    let (sandbox, upstream) = altered_sandbox(|passing| {
        if passing.operation == "update" && passing.request["scopes"].is_array() {
            passing.request["scopes"] = json!([]);
        }
    })
    .await;
    let wrong_client = Setup::sandbox().args(["--live", "--client-id", "7", "--scope", "email"]);
    for (setup, fix) in
        [(wrong_client, "Check --client-id"), (live(Setup::v3(&upstream.url)), "Give a --scope")]
    {
        let finished = setup.run("check").await;
        assert_eq!((finished.code, finished.stdout.as_str()), (Some(1), ""));
        assert_eq!(finished.stderr.matches("error: ").count(), 1, "{}", finished.stderr);
        assert_has(&finished.stderr, fix);
    }
    assert_eq!(sandbox.token_count().await, 1);
}

#[tokio::test]
async fn the_token_is_deleted_whatever_fails() {
    let cases: [(Alteration, i32); 5] = [
        (
            |passing| {
                if passing.operation == "create" && passing.status > 0 {
                    passing.instead = Some(Step::close())
                }
            },
            1,
        ),
        (
            |passing| {
                if passing.request["accessTokenValueUpdated"] == true && passing.status > 0 {
                    passing.instead = Some(Step::close())
                }
            },
            0,
        ),
        (
            |passing| {
                if passing.request["properties"].is_array() && passing.operation == "update" {
                    passing.instead = Some(Step::status(403))
                }
            },
            1,
        ),
        (
            |passing| {
                if ["delete", "list"].contains(&passing.operation) {
                    passing.instead = Some(Step::status(403))
                }
            },
            0,
        ),
        (
            |passing| {
                if passing.request["subject"].is_string() {
                    refuse(passing, "BAD_REQUEST")
                }
            },
            0,
        ),
    ];
    for (index, (alteration, code)) in cases.into_iter().enumerate() {
        let (sandbox, upstream) = altered_sandbox(alteration).await;
        let finished = live(Setup::v3(&upstream.url)).run("check").await;
        assert_eq!((finished.code, sandbox.token_count().await), (Some(code), 1), "{index}");
        assert!(!finished.stderr.contains("may still exist"), "{index}");
    }
}

#[tokio::test]
async fn a_token_that_cannot_be_deleted_can_be_found_as_the_error_says() {
    let (sandbox, upstream) = altered_sandbox(|passing| {
        if ["delete", "revoke"].contains(&passing.operation) {
            passing.instead = Some(Step::status(403));
        }
    })
    .await;
    let finished = live(Setup::v3(&upstream.url)).run("check").await;
    assert_eq!(finished.code, Some(1));
    let subject = finished.stderr.split("the subject ").nth(1).unwrap().split(',').next().unwrap();
    assert_eq!(sandbox.post("revoke", &json!({"subject": subject})).await.1["count"], 1);
}

#[tokio::test]
async fn ctrl_c_during_the_create_still_deletes_the_token() {
    let gate = CancellationToken::new();
    let held = gate.clone();
    let (sandbox, upstream) = altered_sandbox(move |passing| {
        if passing.operation == "create" && passing.status > 0 {
            passing.instead = Some(Step::json(200, passing.reply.clone()).after(200).gated(&held));
        }
    })
    .await;
    let child = live(Setup::v3(&upstream.url)).command("check").spawn().unwrap();
    eventually("the token", async || (sandbox.token_count().await == 2).then_some(())).await;
    kill_process(Pid::from_raw(child.id().unwrap().cast_signed()).unwrap(), Signal::INT).unwrap();
    gate.cancel();
    let output = child.wait_with_output().await.unwrap();
    assert_has(&String::from_utf8_lossy(&output.stderr), "interrupted");
    assert_eq!((output.status.code(), sandbox.token_count().await), (Some(1), 1));
}

#[tokio::test]
async fn no_variable_makes_check_write_and_the_flags_go_together() {
    let (_sandbox, upstream) = altered_sandbox(|_| ()).await;
    let setup = Setup::v3(&upstream.url).args(["--methods", "Update"]);
    let variables = [("LIVE", "true"), ("CLIENT_ID", "2000"), ("SCOPE", "email")];
    let with_variables = variables.iter().fold(setup.clone(), |setup, (name, value)| {
        setup.env(&format!("AUTHLETE_GRPC_{name}"), value)
    });
    assert_eq!((with_variables.run("check").await.code, upstream.count()), (Some(0), 1));
    for setup in [with_variables.args(["--live"]), setup.args(["--scope", "email"])] {
        assert_eq!((setup.run("check").await.code, upstream.count()), (Some(2), 1));
    }
}
