//! Taking a caller's access away while the server runs.

use serde_json::json;

use crate::support::{
    pki::{Authority, secured},
    *,
};

const LIST: &str = "methods = ['List']";

async fn is_served(client: &Client) -> bool {
    let result = client.call("List", json!({})).await;
    if result.is_err() {
        assert_error(result.clone(), Code::Unauthenticated, "CALLER_UNKNOWN");
    }
    result.is_ok()
}

#[tokio::test]
async fn each_hurried_edit_of_an_entry_ends_its_caller_and_no_other() {
    let identities = [("key_sha256", sha256_hex("leaked")), ("certificate", "leaked.test".into())];
    // FIELD and VALUE stand for what identified the caller.
    let edits = [
        "name = 'leaked'\nFIELD = []\nmethods = ['List']",
        "name = 'leaked'\nmethods = ['List']",
        "name = 'leaked'\n# FIELD = ['VALUE']\nmethods = ['List']",
        "name = 'leaked'\nFIELD = [\n  # 'VALUE',\n]\nmethods = ['List']",
        "name = 'leaked'\nFIELD = ['']\nmethods = ['List']",
        "name = 'leaked'\nFIELD = ''\nmethods = ['List']",
        "name = 'leaked'\nFIELD = ['#VALUE']\nmethods = ['List']",
        "# name = 'leaked'\n# FIELD = ['VALUE']\nmethods = ['List']",
        "# name = 'leaked'\n# FIELD = ['VALUE']\n# methods = ['List']",
    ];
    let authority = Authority::new();
    let certificate = authority.issue(&["leaked.test"]);
    for (field, value) in &identities {
        let strike_out = async |edit: &str| {
            let files = Files::new();
            let write = |entry: &str| {
                let entry = entry.replace("FIELD", field).replace("VALUE", value);
                files.write("policy", format!("{}[[caller]]\n{entry}", caller("other", LIST)))
            };
            let policy = write("name = 'leaked'\nFIELD = ['VALUE']\nmethods = ['List']");
            let server = secured(&authority, &files)
                .args(["--policy", &policy, "--tls-client-ca", &files.write("ca", authority.pem())])
                .start()
                .await;
            let connection = authority.connect(&server.address, Some(&certificate)).await.unwrap();
            let leaked =
                if *field == "certificate" { connection.clone() } else { connection.key("leaked") };
            assert!(is_served(&leaked).await);

            write(edit);
            assert_eq!(server.logged("--policy").await["message"], "reloaded", "{edit}");
            assert!(!is_served(&leaked).await, "{edit}");
            assert!(is_served(&connection.key("other")).await, "{edit}");
            assert_eq!(server.logged("nothing identifies").await["level"], "WARN");
        };
        futures_util::future::join_all(edits.map(strike_out)).await;
    }
}

#[tokio::test]
async fn a_policy_of_only_comments_denies_everyone_and_says_so() {
    let files = Files::new();
    let entry = caller("leaked", LIST);
    let setup = Setup::sandbox().args(["--policy", &files.write("policy", &entry)]);
    let server = setup.start().await;
    assert!(is_served(&server.key("leaked")).await);

    files.write("policy", format!("# {}", entry.replace('\n', "\n# ")));
    assert_eq!(server.logged("--policy").await["message"], "reloaded");
    // A restart must not fail on the file either.
    for server in [server, setup.start().await] {
        assert!(!is_served(&server.key("leaked")).await);
        assert_eq!(server.logged("it denies everyone").await["level"], "WARN");
    }
}

#[tokio::test]
async fn an_empty_file_or_a_mistake_locks_nobody_out_and_the_log_says_what_that_means() {
    let files = Files::new();
    let policy = files.write("policy", caller("leaked", LIST) + &caller("other", LIST));
    let server = Setup::sandbox().args(["--policy", &policy]).start().await;
    for (nth, text) in [caller("other", "methods = ['List'"), String::new()].iter().enumerate() {
        files.write("policy", text);
        let line = server.nth_logged("keeping the last good value", nth).await;
        assert_has(&line, "removed keys and rights still work");
        assert!(is_served(&server.key("leaked")).await && is_served(&server.key("other")).await);
    }
}
