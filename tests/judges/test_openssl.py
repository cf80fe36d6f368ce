"""Certificates and private keys in the formats that common openssl commands write."""

import re
import ssl
import subprocess
from pathlib import Path

import pytest

from harness import BUILD, ENV, authlete_env, wait_until

MAKE = """
names=subjectAltName=IP:127.0.0.1
openssl req -x509 -newkey rsa:2048 -nodes -keyout ca.key -out ca.crt -subj /CN=ca -addext $names
openssl ecparam -name prime256v1 -genkey -out ec.key
openssl req -new -key ec.key -out request.csr -subj /CN=server
sign() { openssl x509 -req -in request.csr -CA ca.crt -CAkey ca.key "$@"; }
sign -out good.crt -extfile <(echo $names)
sign -out expired.crt -extfile <(echo $names) -days -1
sign -out nameless.crt -extfile <(echo basicConstraints=CA:FALSE)
sign -out old.crt
openssl x509 -in good.crt -text -out text.crt
openssl x509 -in good.crt -trustout -addtrust serverAuth -out trusted.crt
openssl x509 -in good.crt -outform der -out binary.crt
openssl crl2pkcs7 -nocrl -certfile good.crt -out bundle.p7b
openssl pkcs12 -export -in good.crt -inkey ec.key -passout pass: -out both.p12
openssl pkcs12 -in both.p12 -nodes -passin pass: -out both.pem
openssl pkey -in ec.key -aes128 -passout pass:word -out locked.key
openssl ec -in ec.key -aes128 -passout pass:word -out locked-old.key
openssl genrsa -out weak.key 1024
cat ca.crt good.crt >reversed.crt
sed 's/^/    /' good.crt >indented.crt
sed 3d good.crt >cut.crt
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("openssl")
    subprocess.run(["bash", "-ec", MAKE], cwd=folder, check=True, capture_output=True)
    return folder


def check(folder, *flags, env=None):
    command = [BUILD / "authlete-grpc", "check", *flags]
    done = subprocess.run(
        command, cwd=folder, env=ENV | (env or {}), capture_output=True, text=True
    )
    return done.returncode, done.stderr + done.stdout


def is_version_1(certificate):
    shown = subprocess.check_output(["openssl", "x509", "-text", "-in", certificate], text=True)
    return "Version: 1 " in shown


@pytest.mark.parametrize(
    ("certificate", "key", "code", "said"),
    [
        ("good.crt", "ec.key", 0, "OK: "),
        ("text.crt", "ec.key", 0, "OK: "),
        ("trusted.crt", "ec.key", 0, "OK: "),
        ("indented.crt", "ec.key", 0, "OK: "),
        ("both.pem", "both.pem", 0, "OK: "),
        ("expired.crt", "ec.key", 0, "has expired"),
        ("nameless.crt", "ec.key", 0, "no subjectAltName"),
        ("ca.crt", "ca.key", 0, "is a CA's"),
        ("old.crt", "ec.key", 2, "version 1"),
        ("request.csr", "ec.key", 2, "a signing request"),
        ("binary.crt", "ec.key", 2, "DER"),
        ("both.p12", "both.p12", 2, "PKCS #12"),
        ("bundle.p7b", "ec.key", 2, "PKCS #7"),
        ("reversed.crt", "ec.key", 2, "out of order"),
        ("cut.crt", "ec.key", 2, "is broken"),
        ("ec.key", "good.crt", 2, "swapped"),
        ("good.crt", "locked.key", 2, "an encrypted key"),
        ("good.crt", "locked-old.key", 2, "an encrypted key"),
        ("good.crt", "weak.key", 2, "2048 bits"),
    ],
)
def test_a_pair_works_or_its_fault_is_named(certificate, key, code, said, folder):
    if certificate == "old.crt" and not is_version_1(folder / certificate):
        pytest.skip("this openssl writes no version 1")
    result = check(folder, "--sandbox", f"--tls-cert={certificate}", f"--tls-key={key}")
    assert result[0] == code and said in result[1], result


@pytest.mark.parametrize("name", ["ec.key", "ca.key", "both.pem"])
@pytest.mark.parametrize("setting", ["TLS_KEY", "TLS_CERT", "TLS_CLIENT_CA", "POLICY"])
def test_a_private_key_in_place_of_a_path_is_not_printed(
    setting: str, name: str, folder: Path
) -> None:
    pem = (folder / name).read_text()
    env = {"AUTHLETE_GRPC_TLS_CERT": "good.crt", "AUTHLETE_GRPC_TLS_KEY": "ec.key"}
    code, said = check(folder, "--sandbox", env=env | {f"AUTHLETE_GRPC_{setting}": pem})
    assert [piece for piece in re.findall(r"[\w+/]{16}", pem) if piece in said] == []
    assert code == 2 and "path" in said, said


@pytest.mark.parametrize("path", ["sevrer.key", "/no/such/folder/server.key"])
def test_a_mistyped_path_is_printed(path: str, folder: Path) -> None:
    code, said = check(folder, "--sandbox", "--tls-cert=good.crt", f"--tls-key={path}")
    assert code == 2 and path in said, said


def test_a_cas_certificate_at_authlete_is_named(folder, upstream):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "ca.crt", folder / "ca.key")
    address = upstream(lambda _: (200, b""), context)
    env = authlete_env(address) | {"AUTHLETE_BASE_URL": f"https://{address}"}
    code, said = check(folder, "--upstream-ca=ca.crt", env=env)
    assert code == 1 and "CA:FALSE" in said, said


def test_a_cas_certificate_from_a_caller_is_named(folder, start):
    pair = f"--tls-cert={folder}/good.crt", f"--tls-key={folder}/ec.key"
    server = start("serve", "--sandbox", *pair, f"--tls-client-ca={folder}/ca.crt")
    caller = ["-insecure", "-connect-timeout=2", f"-cert={folder}/ca.crt", f"-key={folder}/ca.key"]
    assert server.try_call("List", {}, caller).returncode != 0
    wait_until(lambda: "CA:FALSE" in server.log.read_text())
