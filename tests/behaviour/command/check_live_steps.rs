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
    assert_eq!(numbers(&finished, "holds"), [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 13]);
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
            passing.status = 400;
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
