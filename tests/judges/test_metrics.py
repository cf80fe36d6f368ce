"""The metrics page, as read by Prometheus's own parser of the text format."""

import http.client
import re
import subprocess
from collections.abc import Callable

import pytest

from harness import Process, free_address, wait_until

CALLS = 'authlete_grpc_calls_total{method="Get",code="OK",reason=""}'
# Prometheus 2 sends this. It names the text format too, as its second choice.
PROMETHEUS = (
    "application/openmetrics-text;version=1.0.0,application/openmetrics-text;version=0.0.1;q=0.75,"
    "text/plain;version=0.0.4;q=0.5,*/*;q=0.1"
)


def scrape(address: str, accept: str | None) -> tuple[str, str]:
    """Returns the page's content type and its text."""
    connection = http.client.HTTPConnection(address)
    connection.request("GET", "/metrics", headers={"accept": accept} if accept else {})
    reply = connection.getresponse()
    return reply.headers["content-type"], reply.read().decode()


def sample_names(page: str) -> list[str]:
    return sorted(re.findall(r"^\w+", page, re.M))


@pytest.fixture
def address(start: Callable[..., Process]) -> str:
    """The metrics address of a server that has counted one call."""
    address = free_address()
    server = start("serve", "--sandbox", f"--metrics-listen={address}")
    server.call("Get", {"accessToken": "sandbox-token"})
    wait_until(lambda: f"\n{CALLS} 1\n" in scrape(address, None)[1])
    return address


@pytest.mark.parametrize("accept", ["text/plain", "text/plain;version=0.0.4;q=1,*/*;q=0.1"])
def test_a_scraper_of_plain_text_gets_the_text_format_and_the_counters(
    accept: str, address: str
) -> None:
    content_type, page = scrape(address, accept)
    command = ["promtool", "check", "metrics"]
    done = subprocess.run(command, input=page, capture_output=True, text=True, timeout=60)
    assert done.returncode == 0, done.stdout + done.stderr
    assert content_type.startswith("text/plain; version=0.0.4")
    # In this format a counter's type is declared under its full name. A scraper drops it otherwise.
    assert "# TYPE authlete_grpc_calls_total counter\n" in page and f"\n{CALLS} 1\n" in page

    assert sample_names(page) == sample_names(scrape(address, None)[1])


@pytest.mark.parametrize("accept", [None, "*/*", PROMETHEUS], ids=["none", "any", "Prometheus"])
def test_other_scrapers_get_openmetrics(accept: str | None, address: str) -> None:
    content_type, page = scrape(address, accept)
    assert content_type.startswith("application/openmetrics-text") and page.endswith("# EOF\n")
