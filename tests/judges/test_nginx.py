"""Rotations through a real nginx that closes each connection after 50 requests."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from grpcio_client import connect
from harness import authlete_env, free_address

ROTATIONS = 3000
REPLY = '{"action": "OK", "accessToken": "new"}'


@pytest.mark.parametrize(
    ("protocol", "version", "callers", "seconds"),
    [("auto", "2.0", 64, 0), ("auto", "2.0", 300, 0.02), ("http1", "1.1", 64, 0.005)],
)
def test_no_rotation_is_lost_or_sent_twice(
    protocol, version, callers, seconds, start, spawn, issue, tmp_path
):
    address, (certificate, key) = free_address(), issue("127.0.0.1")
    temp_paths = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    (tmp_path / "nginx.conf").write_text(f"""
        load_module /usr/lib/nginx/modules/ngx_http_echo_module.so;
        daemon off; master_process off; pid nginx.pid;
        events {{ worker_connections 1000; }}
        http {{
          {" ".join(f"{name}_temp_path {name};" for name in temp_paths)}
          log_format calls '$server_protocol $connection $request_body';
          server {{
            listen {address} ssl http2; keepalive_requests 50; access_log off;
            ssl_certificate {certificate}; ssl_certificate_key {key};
            location = /api/1000/auth/token/update {{
              access_log calls.log calls;
              echo_read_request_body; echo_sleep {seconds}; echo '{REPLY}';
            }}
          }}
        }}""")
    nginx = spawn(["nginx", "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"], address)
    env = authlete_env(address) | {"AUTHLETE_BASE_URL": f"https://{address}"}
    flags = [f"--upstream-ca={tmp_path / 'ca.pem'}", f"--upstream-protocol={protocol}"]
    call = connect(start("serve", *flags, env=env).address)

    def rotate(number):
        return call("Update", {"access_token": f"t{number}", "access_token_value_updated": True})

    with ThreadPoolExecutor(callers) as pool:
        assert {token.access_token for token in pool.map(rotate, range(ROTATIONS))} == {"new"}
    nginx.stop()
    lines = [line.split(" ", 2) for line in (tmp_path / "calls.log").read_text().splitlines()]
    versions, connections, bodies = map(set, zip(*lines, strict=True))
    assert len(lines) == len(bodies) == ROTATIONS
    assert versions == {f"HTTP/{version}"} and len(connections) >= ROTATIONS / 50
