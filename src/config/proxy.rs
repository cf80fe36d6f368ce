//! The proxy environment variables. They are parsed here because reqwest silently ignores one that
//! it cannot parse, and then connects directly.

use hyper_util::client::proxy::matcher::Matcher;
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use reqwest::{Proxy, Url};

use super::source::Source;
use crate::authlete::is_loopback;

/// Returns the proxy for `target`, and the variable that names it. A loopback target never uses one.
pub fn to(target: &Url, source: &mut Source) -> Option<(Proxy, String)> {
    if is_loopback(target) {
        return None;
    }
    let own = format!("{}_PROXY", target.scheme().to_uppercase());
    let Some((name, text)) = either_case(&own, source).or_else(|| either_case("ALL_PROXY", source))
    else {
        if target.scheme() == "https" && either_case("HTTP_PROXY", source).is_some() {
            source.warn(
                "HTTP_PROXY does not apply to an https URL; to use the proxy, set HTTPS_PROXY too",
            );
        }
        return None;
    };
    let Some(proxy) = parse(&text).and_then(|url| Proxy::all(url).ok()) else {
        source.warn(format!("{name} is not an HTTP proxy's URL, so no proxy is used; write it as http://[USER:PASSWORD@]HOST:PORT"));
        return None;
    };
    let exempt = either_case("NO_PROXY", source).map(|(_, list)| exemptions(&list, target));
    // This is how reqwest would apply the exemptions, but it would not tell the result.
    let matcher = Matcher::builder().all("http://proxy").no(exempt.unwrap_or_default()).build();
    let is_exempt = target.as_str().parse().is_ok_and(|uri| matcher.intercept(&uri).is_none());
    (!is_exempt).then_some((proxy, name))
}

/// Reads the variable `name` or its lower-case form, and returns the name used and its value. The
/// upper-case variable takes precedence, even if it is empty.
fn either_case(name: &str, source: &mut Source) -> Option<(String, String)> {
    let name =
        [name.into(), name.to_lowercase()].into_iter().find(|name| source.raw(name).is_some())?;
    source.variable(&name).map(|value| (name, value))
}

/// Normalizes a proxy URL, which may lack a scheme or have a password that is not percent-encoded.
fn parse(text: &str) -> Option<String> {
    let (scheme, rest) = text.split_once("://").unwrap_or(("http", text));
    let (user, host) = rest.rsplit_once('@').unwrap_or(("", rest));
    let url = Url::parse(&format!("{scheme}://{host}")).ok()?;
    let encode = |part| {
        percent_encode(&Vec::from_iter(percent_decode_str(part)), NON_ALPHANUMERIC).to_string()
    };
    let user = user.splitn(2, ':').map(encode).collect::<Vec<_>>().join(":");
    let at = if user.is_empty() { "" } else { "@" };
    matches!(url.scheme(), "http" | "https")
        .then(|| format!("{}://{user}{at}{}", url.scheme(), url.authority()))
}

/// Rewrites `NO_PROXY` for reqwest. Other tools also accept `*.example.com`, a port after the host,
/// and spaces or semicolons as separators.
fn exemptions(list: &str, target: &Url) -> String {
    let port = format!(":{}", target.port_or_known_default().unwrap_or_default());
    let entries = list.split([',', ';', ' ']).map(|entry| {
        let entry = entry.strip_suffix(&port).filter(|host| !host.contains(':')).unwrap_or(entry);
        entry.strip_prefix("*.").unwrap_or(entry)
    });
    entries.filter(|entry| !entry.is_empty()).collect::<Vec<_>>().join(",")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::tests::with_source;

    #[test]
    fn a_proxy_is_read_as_people_write_it() {
        for (text, url) in [
            ("proxy:3128", "http://proxy:3128"),
            ("HTTP://proxy:3128/", "http://proxy:3128"),
            ("http://me:p^ss@[::1]:3128", "http://me:p%5Ess@[::1]:3128"),
            (r"https://CORP\me:a#b/c@d:e@proxy", "https://CORP%5Cme:a%23b%2Fc%40d%3Ae@proxy"),
            ("http://me:p%40ss%@proxy", "http://me:p%40ss%25@proxy"),
        ] {
            assert_eq!(parse(text).as_deref(), Some(url));
        }
        let target = Url::parse("https://authlete.invalid").unwrap();
        assert_eq!(
            exemptions("*.a.test; b.test:443 c.test:80,::1", &target),
            "a.test,b.test,c.test:80,::1"
        );
    }

    #[test]
    fn the_variable_in_use_is_the_one_that_the_manual_says() {
        let url = "http://proxy.invalid:3128";
        let cases: [(&[_], _); 8] = [
            (&[("https_proxy", url)], Some("https_proxy")),
            (
                &[("HTTPS_PROXY", url), ("https_proxy", url), ("ALL_PROXY", url)],
                Some("HTTPS_PROXY"),
            ),
            (&[("HTTPS_PROXY", ""), ("https_proxy", url)], None),
            (&[("HTTPS_PROXY", ""), ("ALL_PROXY", url)], Some("ALL_PROXY")),
            (&[("HTTPS_PROXY", url), ("NO_PROXY", "*.authlete.invalid")], None),
            (&[("HTTPS_PROXY", url), ("no_proxy", "a.test, api.authlete.invalid:443")], None),
            (&[("HTTPS_PROXY", url), ("NO_PROXY", "*")], None),
            (&[("HTTPS_PROXY", url), ("NO_PROXY", "other.invalid")], Some("HTTPS_PROXY")),
        ];
        let target = Url::parse("https://api.authlete.invalid").unwrap();
        for (variables, expected) in cases {
            let used = with_source(&[], variables, |mut source| to(&target, &mut source));
            assert_eq!(used.map(|(_, name)| name).as_deref(), expected, "{variables:?}");
        }
    }

    #[test]
    fn one_that_cannot_be_used_is_named_but_not_quoted() {
        for (name, value) in [
            ("HTTPS_PROXY", "socks5://me:MARKER@proxy"),
            ("all_proxy", "http://me:MARKER"),
            ("HTTP_PROXY", "MARKER"),
        ] {
            let said = with_source(&[], &[(name, value)], |mut source| {
                assert!(
                    to(&Url::parse("https://authlete.invalid").unwrap(), &mut source).is_none()
                );
                source.take_warnings().concat()
            });
            assert!(said.starts_with(name) && !said.contains("MARKER"), "{said}");
        }
    }

    #[test]
    fn the_scheme_picks_the_variable_and_loopback_has_no_proxy() {
        let url = "http://proxy.invalid:3128";
        let plain = "http://authlete.invalid";
        let secure = "https://authlete.invalid";
        let cases: [(_, &[_], _); 11] = [
            (plain, &[("http_proxy", url), ("ALL_PROXY", url)], Some("http_proxy")),
            (plain, &[("HTTP_PROXY", ""), ("http_proxy", url)], None),
            (plain, &[("HTTPS_PROXY", url)], None),
            (secure, &[("HTTP_PROXY", url)], None),
            (secure, &[("all_proxy", url)], Some("all_proxy")),
            (secure, &[("ALL_PROXY", ""), ("all_proxy", url)], None),
            (secure, &[("ALL_PROXY", url), ("NO_PROXY", ""), ("no_proxy", "*")], Some("ALL_PROXY")),
            (secure, &[("ALL_PROXY", url), ("no_proxy", "*")], None),
            ("https://localhost", &[("ALL_PROXY", url)], None),
            ("https://127.0.0.1", &[("HTTPS_PROXY", url)], None),
            ("http://[::1]", &[("HTTP_PROXY", url)], None),
        ];
        for (target, variables, expected) in cases {
            let target = Url::parse(target).unwrap();
            let used = with_source(&[], variables, |mut source| to(&target, &mut source));
            assert_eq!(used.map(|(_, name)| name).as_deref(), expected, "{target} {variables:?}");
        }
    }
}
