//! Trace context, and spans over OTLP.

use std::time::Duration;

use serde_json::json;

use crate::support::{
    collector::Collector,
    network::{Network, State},
    upstream::{reserved_port, url_of},
    *,
};

const PROTOCOLS: [&str; 2] = ["http/protobuf", "grpc"];
const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const PARENT: &str = "b7ad6b7169203331";

fn traced(server: &Server) -> Client {
    server.header("traceparent", format!("00-{TRACE}-{PARENT}-01")).header("tracestate", "vendor=1")
}

#[tokio::test]
async fn with_no_exporter_a_valid_context_is_passed_on() {
    let (upstream, server) = scripted([Step::ok()]).await;
    traced(&server).update(update()).await.unwrap();
    assert_eq!(upstream.last().headers["traceparent"], format!("00-{TRACE}-{PARENT}-01"));
    assert_eq!(upstream.last().headers["tracestate"], "vendor=1");
    let entries: Vec<_> = (0..32).map(|index| format!("v{index}={}", "~".repeat(250))).collect();
    let parent = format!("00-{TRACE}-{PARENT}-01");
    let long = server.header("traceparent", parent).header("tracestate", entries.join(","));
    long.update(update()).await.unwrap();
    assert_eq!(upstream.last().headers["tracestate"], entries[..8].join(","));
    assert_eq!(server.audit(0).await["trace_id"], TRACE);

    server.header("traceparent", "00-not-a-trace-01").update(update()).await.unwrap();
    assert_eq!(upstream.last().headers.get("traceparent"), None);
}

#[tokio::test]
async fn a_call_and_each_attempt_are_exported_in_the_callers_trace() {
    for protocol in PROTOCOLS {
        let upstream = Upstream::script([Step::status(503), Step::ok()]).await;
        let collector = Collector::start().await;
        let endpoint = collector.url(protocol);
        let setup = Setup::v3(&upstream.url).env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol);
        let server = setup.env("OTEL_EXPORTER_OTLP_ENDPOINT", endpoint).start().await;
        traced(&server).update(update()).await.unwrap();
        server.stop().await;

        let [failed, retried, call] = collector.spans().try_into().expect("three spans");
        assert_eq!(call.name, "authlete.token.v1.TokenService/Update");
        assert_eq!(
            Vec::from_iter(call.attributes.iter().map(|attribute| attribute.key.as_str())),
            ["rpc.system", "rpc.service", "rpc.method", "rpc.grpc.status_code", "request_id"]
        );
        assert_eq!(
            (hex::encode(&call.trace_id), hex::encode(&call.parent_span_id)),
            (TRACE.into(), PARENT.into())
        );
        assert_eq!([&failed.parent_span_id, &retried.parent_span_id], [&call.span_id; 2]);
        assert_eq!([&failed, &retried].map(|span| span.status.as_ref().unwrap().code), [2, 0]);
        assert_eq!(
            upstream.last().headers["traceparent"],
            format!("00-{TRACE}-{}-01", hex::encode(retried.span_id))
        );
        assert_has(
            &format!("{:?}", collector.exports.lock().unwrap()[0].resource_spans[0].resource),
            "\"authlete-grpc\"",
        );
    }
}

#[tokio::test]
async fn the_standard_variables_turn_export_off() {
    for (name, value) in [
        ("OTEL_SDK_DISABLED", "true"),
        ("OTEL_TRACES_EXPORTER", "none"),
        ("OTEL_TRACES_SAMPLER", "always_off"),
    ] {
        let collector = Collector::start().await;
        let server = collector.receives(Setup::sandbox()).env(name, value).start().await;
        traced(&server).update(update()).await.unwrap_err();
        server.stop().await;
        assert_eq!(collector.spans(), []);
    }
}

#[tokio::test]
async fn a_collector_that_is_down_costs_a_warning_and_no_call() {
    let closed = reserved_port();
    let setup = Setup::sandbox()
        .env("OTEL_EXPORTER_OTLP_ENDPOINT", &url_of(&closed))
        .env("OTEL_BSP_SCHEDULE_DELAY", "10");
    let server = setup.start().await;
    server.call("Create", creation()).await.unwrap();
    assert_eq!(server.logged("cannot export spans").await["level"], "WARN");
    server.call("Create", creation()).await.unwrap();
}

#[tokio::test]
async fn a_setting_that_is_not_supported_is_a_warning() {
    let cases =
        [("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json"), ("OTEL_EXPORTER_OTLP_COMPRESSION", "zstd")];
    for (name, value) in cases {
        let collector = Collector::start().await;
        let setup = Setup::sandbox()
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("\"{}/\"", collector.http));
        let server = setup.env(name, value).start().await;
        assert_eq!(server.logged(name).await["level"], "WARN");
        server.call("Create", creation()).await.unwrap();
        server.stop().await;
        assert_eq!(collector.spans().len(), 2, "{name}");
    }
}

#[tokio::test]
async fn a_calls_span_is_an_error_only_for_the_servers_own_faults() {
    let upstream = Upstream::script([Step::status(400), Step::cut()]).await;
    let collector = Collector::start().await;
    let server = collector.receives(Setup::v3(&upstream.url)).start().await;
    for _ in 0..2 {
        server.update(rotation()).await.unwrap_err();
    }
    for (name, value) in [("grpc-encoding", "snappy"), ("grpc-timeout", "1n")] {
        server.header(name, value).update(rotation()).await.unwrap_err();
    }
    server.stop().await;
    let calls = collector.spans().into_iter().filter(|span| span.name.ends_with("/Update"));
    assert_eq!(calls.map(|span| span.status.unwrap().code).collect::<Vec<_>>(), [0, 2, 2, 2]);
}

#[tokio::test]
async fn tracing_goes_on_after_an_export_that_hangs() {
    for (protocol, variable) in PROTOCOLS.into_iter().zip(["TIMEOUT", "TRACES_TIMEOUT"]) {
        let collector = Collector::start().await;
        let network =
            Network::to(collector.url(protocol).replace("http://", ""), Duration::ZERO).await;
        network.set(State::HoldAt("TokenService/Create"));
        let setup = Setup::sandbox()
            .env("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
            .env("OTEL_EXPORTER_OTLP_ENDPOINT", &format!("http://{}", network.address))
            .env(&format!("OTEL_EXPORTER_OTLP_{variable}"), "500")
            .env("OTEL_BSP_SCHEDULE_DELAY", "10");
        let server = setup.start().await;
        let started = tokio::time::Instant::now();
        server.call("Create", creation()).await.unwrap();
        server.logged("cannot export spans").await;
        // The default limit is ten seconds.
        assert!((500..10_000).contains(&started.elapsed().as_millis()));
        eventually("a later span", async || {
            server.call("List", serde_json::json!({})).await.unwrap();
            collector.spans().into_iter().find(|span| span.name.ends_with("/List"))
        })
        .await;
    }
}

#[tokio::test]
async fn each_supported_variable_has_its_effect() {
    type Shows = fn(&Collector) -> bool;
    fn header(collector: &Collector, part: &str) -> bool {
        let headers = collector.headers.lock().unwrap();
        headers.iter().any(|(name, value)| format!("{name}: {value:?}").contains(part))
    }
    fn resource(collector: &Collector, part: &str) -> bool {
        format!("{:?}", collector.exports.lock().unwrap()).contains(part)
    }
    let cases: [(&[(&str, &str)], Shows); 10] = [
        (&[("EXPORTER_OTLP_HEADERS", "api-key=a%20b")], |got| header(got, r#"api-key: "a b""#)),
        (&[("EXPORTER_OTLP_TRACES_HEADERS", "own=1")], |got| header(got, r#"own: "1""#)),
        (&[("EXPORTER_OTLP_COMPRESSION", "gzip")], |got| {
            header(got, r#"content-encoding: "gzip""#) || header(got, r#"grpc-encoding: "gzip""#)
        }),
        (&[("SERVICE_NAME", "tokens")], |got| resource(got, r#""tokens""#)),
        (&[("RESOURCE_ATTRIBUTES", "team=identity")], |got| resource(got, r#""identity""#)),
        (&[("TRACES_SAMPLER", "traceidratio"), ("TRACES_SAMPLER_ARG", "0")], |got| {
            got.spans().is_empty()
        }),
        (&[("BSP_MAX_EXPORT_BATCH_SIZE", "1")], |got| got.exports.lock().unwrap().len() == 2),
        // A batch is never larger than the queue.
        (&[("BSP_MAX_QUEUE_SIZE", "1")], |got| {
            got.spans().len() == got.exports.lock().unwrap().len()
        }),
        (&[("SPAN_ATTRIBUTE_COUNT_LIMIT", "1")], |got| {
            got.spans().iter().all(|span| span.attributes.len() <= 1)
        }),
        (&[("EXPORTER_OTLP_TRACES_ENDPOINT", "http://127.0.0.1:1")], |got| got.spans().is_empty()),
    ];
    // A file of variables that was saved on Windows leaves a carriage return on each value.
    for (protocol, ending) in PROTOCOLS.into_iter().flat_map(|name| [(name, ""), (name, "\r")]) {
        let export_with = async |variables: &[(&str, &str)]| {
            let collector = Collector::start().await;
            let own = [
                ("EXPORTER_OTLP_PROTOCOL", protocol),
                ("EXPORTER_OTLP_ENDPOINT", collector.url(protocol)),
                ("BSP_SCHEDULE_DELAY", "600000"),
            ];
            let setup =
                own.iter().chain(variables).fold(Setup::sandbox(), |setup, (name, value)| {
                    setup.env(&format!("OTEL_{name}"), &format!("{value}{ending}"))
                });
            let server = setup.start().await;
            server.call("Create", creation()).await.unwrap();
            assert!(!server.stop().await.contains("not supported"));
            collector
        };
        let plain = export_with(&[]).await;
        for (variables, shows) in cases {
            let changed = export_with(variables).await;
            assert_eq!([shows(&plain), shows(&changed)], [false, true], "{protocol} {variables:?}");
        }
    }
}

#[tokio::test]
async fn the_more_specific_of_two_variables_wins() {
    const GENERAL: &str = "EXPORTER_OTLP_COMPRESSION";
    const SPECIFIC: &str = "EXPORTER_OTLP_TRACES_COMPRESSION";
    const ATTRIBUTE: (&str, &str) = ("RESOURCE_ATTRIBUTES", "service.name=general");
    // The last columns are a text to look for in the export, and whether it should be there.
    for (variables, text, is_there) in [
        ([(GENERAL, "none"), (SPECIFIC, "gzip")], r#""content-encoding": "gzip""#, true),
        ([(GENERAL, "gzip"), (SPECIFIC, "none")], r#""content-encoding": "gzip""#, false),
        ([ATTRIBUTE, ("SERVICE_NAME", "")], r#""general""#, true),
        ([ATTRIBUTE, ("SERVICE_NAME", "specific")], r#""general""#, false),
    ] {
        for ending in ["", "\r"] {
            let collector = Collector::start().await;
            let mut setup = collector.receives(Setup::sandbox());
            for (name, value) in variables {
                setup = setup.env(&format!("OTEL_{name}"), &format!("{value}{ending}"));
            }
            let server = setup.start().await;
            server.call("Create", creation()).await.unwrap();
            server.stop().await;
            let export = format!(
                "{:?} {:?}",
                collector.headers.lock().unwrap(),
                collector.exports.lock().unwrap()
            );
            assert_eq!(export.contains(text), is_there, "{variables:?} {ending:?}");
        }
    }
}

#[tokio::test]
async fn each_sampler_treats_a_callers_decision_as_its_name_says() {
    // The columns after the sampler say whether a call is sampled if it has no parent, a parent
    // that is sampled, and a parent that is not.
    for (sampler, expected) in [
        ("", [true, true, false]),
        ("always_on", [true, true, true]),
        ("always_off", [false, false, false]),
        ("traceidratio", [false, false, false]),
        ("parentbased_always_on", [true, true, false]),
        ("parentbased_always_off", [false, true, false]),
        ("parentbased_traceidratio", [false, true, false]),
    ] {
        let collector = Collector::start().await;
        let setup = collector.receives(Setup::sandbox()).env("OTEL_TRACES_SAMPLER_ARG", "0\r");
        let server = setup.env("OTEL_TRACES_SAMPLER", &format!("{sampler}\r")).start().await;
        server.call("List", json!({})).await.unwrap();
        for (byte, flags) in [("01", "01"), ("02", "00")] {
            let parent = format!("00-{}-00f067aa0ba902b7-{flags}", byte.repeat(16));
            server.header("traceparent", &parent).call("List", json!({})).await.unwrap();
        }
        server.stop().await;
        let traces: Vec<_> = collector.spans().into_iter().map(|span| span.trace_id).collect();
        let [of_sampled, of_unsampled] = [vec![1; 16], vec![2; 16]];
        let has_own = traces.iter().any(|trace| ![&of_sampled, &of_unsampled].contains(&trace));
        let found = [has_own, traces.contains(&of_sampled), traces.contains(&of_unsampled)];
        assert_eq!(found, expected, "{sampler}");
    }
}

#[tokio::test]
async fn spans_are_exported_after_the_delay_that_is_set() {
    let [hasty, patient] = [Collector::start().await, Collector::start().await];
    let start = async |collector: &Collector, delay| {
        let server = collector
            .receives(Setup::sandbox())
            .env("OTEL_BSP_SCHEDULE_DELAY", delay)
            .start()
            .await;
        server.call("Create", creation()).await.unwrap();
        server
    };
    let _servers = [start(&patient, "600000").await, start(&hasty, "10").await];
    eventually("the spans", async || hasty.spans().pop()).await;
    assert_eq!(patient.spans(), []);
}
