"""Client certificate chains, each judged by the server and by `openssl verify`."""

import re
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import grpc
import pytest

from grpcio_client import connect
from harness import Process, output_of, wait_until

CA = "basicConstraints=critical,CA:TRUE"
NO_CA = "basicConstraints=critical,CA:FALSE"
SIGNS = "keyUsage=critical,keyCertSign"
ADMIN = "subjectAltName=URI:spiffe://corp.test/admin"
READER = "subjectAltName=DNS:reader.test"
BOTH_NAMES = f"{READER},URI:spiffe://corp.test/admin"
POLICY = """
caller = [
  { name = "admin", certificate = ["spiffe://corp.test/admin"], methods = ["Get"] },
  { name = "reader", certificate = ["reader.test"], methods = ["Get"] },
]
"""

CURRENT, EXPIRED, FUTURE = (2020, 2120), (2020, 2021), (2110, 2120)
# `openssl ca` needs this file. No other command of OpenSSL 3.0 can set a certificate's dates.
CONFIG = """
[ca]
default_ca = own
[own]
database = index
new_certs_dir = .
default_md = sha256
rand_serial = yes
unique_subject = no
policy = any
[any]
commonName = supplied
"""


@dataclass(frozen=True)
class Certificate:
    subject: str
    # The extensions in openssl's syntax, with spaces between them.
    extensions: str
    # With no issuer, the certificate is self-signed.
    issuer: "Certificate | None" = None
    years: tuple[int, int] = CURRENT
    # Certificates with the same subject share a private key, unless they name another.
    other_key: str = ""


@dataclass(frozen=True)
class Row:
    name: str
    listed: list[Certificate]
    # What the client sends, with its own certificate first.
    chain: list[Certificate]
    # Who the server takes the client for, or None if it refuses the handshake.
    caller: str | None
    # Why openssl's verdict is the opposite. A row without it asserts that the two agree.
    difference: str = ""


def admin_under(*issuers: Certificate) -> list[Certificate]:
    """A chain for `admin` that the first issuer signed. The last is the listed one, so not sent."""
    return [Certificate("admin", f"{NO_CA} {ADMIN}", issuers[0], other_key="new"), *issuers[:-1]]


def vouching(name: str, listed: Certificate, caller: str | None, difference: str = "") -> Row:
    """A row in which the one listed certificate has signed the client's."""
    return Row(name, [listed], admin_under(listed), caller, difference)


def root(extensions: str = f"{CA} {SIGNS}", years: tuple[int, int] = CURRENT) -> Certificate:
    return Certificate("root", extensions, years=years)


ROOT, OLD_ROOT = root(), root(years=EXPIRED)
REKEYED_ROOT = Certificate("root", f"{CA} {SIGNS}", other_key="rekeyed root")
MIDDLE = Certificate("middle", f"{CA} {SIGNS}", ROOT)
OLD_MIDDLE = Certificate("middle", f"{CA} {SIGNS}", ROOT, EXPIRED)
LAST_MIDDLE = Certificate("middle", f"{CA},pathlen:0 {SIGNS}", ROOT)
LOWER = Certificate("lower", f"{CA} {SIGNS}", MIDDLE)
ISSUED_READER = Certificate("reader", f"{NO_CA} {READER}", ROOT)
ROLLOVER = Certificate("root", f"{CA} {SIGNS}", ROOT, other_key="rekeyed root")
VERSION_1_ROOT = root("")


def issued(extensions: str, years: tuple[int, int] = CURRENT) -> list[Certificate]:
    return [Certificate("admin", f"{ADMIN} {extensions}", ROOT, years)]


def path_length(most: int) -> list[Certificate]:
    return [root(f"{CA},pathlen:{most} {SIGNS}")]


def only_for(domain: str) -> Certificate:
    return root(f"{CA} {SIGNS} nameConstraints=critical,permitted;DNS:{domain}")


ISSUED = [
    vouching("a root", ROOT, "admin"),
    Row("an intermediate that is sent", [ROOT], admin_under(MIDDLE, ROOT), "admin"),
    Row("an intermediate that is not sent", [ROOT], admin_under(MIDDLE), None),
    Row("an expired intermediate", [ROOT], admin_under(OLD_MIDDLE, ROOT), None),
    Row("another root with the same subject", [ROOT], admin_under(REKEYED_ROOT), None),
    Row("a root that is sent but not listed", [REKEYED_ROOT], [*admin_under(ROOT), ROOT], None),
    Row("a caller as an intermediate", [ROOT], admin_under(ISSUED_READER, ROOT), None),
    Row("an expired caller", [ROOT], issued(NO_CA, EXPIRED), None),
    Row("a caller that is not valid yet", [ROOT], issued(NO_CA, FUTURE), None),
    Row("a certificate for clients", [ROOT], issued("extendedKeyUsage=clientAuth"), "admin"),
    Row("a certificate for servers", [ROOT], issued("extendedKeyUsage=serverAuth"), None),
    Row(
        "a caller with CA:TRUE",
        [ROOT],
        issued(CA),
        None,
        "rustls never takes a CA's certificate for a client's own, and openssl does.",
    ),
]

LISTED_AUTHORITIES = [
    vouching("CA:TRUE with no key usage", root(CA), "admin"),
    vouching("CA:TRUE with names", root(f"{CA} {READER}"), "admin"),
    vouching("CA:TRUE without keyCertSign", root(f"{CA} keyUsage=digitalSignature"), None),
    vouching("CA:FALSE with no names", root(NO_CA), None),
    vouching("an old root of version 1", VERSION_1_ROOT, "admin"),
    vouching("an old root of version 3 with keyCertSign", root(SIGNS), "admin"),
    vouching(
        "an old root of version 3 with no key usage",
        root("subjectKeyIdentifier=hash"),
        "admin",
        "openssl wants basic constraints or keyCertSign from version 3. A certificate with no names"
        " matches no caller in a policy, so the server takes it for a CA.",
    ),
    vouching("an old root without keyCertSign", root("keyUsage=digitalSignature"), None),
    vouching("names and keyCertSign with no constraints", root(f"{READER} {SIGNS}"), "admin"),
    vouching("an expired root", OLD_ROOT, None),
    Row("an expired root and then its renewal", [OLD_ROOT, ROOT], admin_under(OLD_ROOT), "admin"),
    Row("a renewal and then the expired root", [ROOT, OLD_ROOT], admin_under(OLD_ROOT), "admin"),
    Row("an expired root beside a new key", [OLD_ROOT, REKEYED_ROOT], admin_under(OLD_ROOT), None),
    Row(
        "a new key beside an expired root",
        [OLD_ROOT, REKEYED_ROOT],
        admin_under(REKEYED_ROOT),
        "admin",
    ),
    vouching(
        "a root that is not valid yet",
        root(years=FUTURE),
        "admin",
        "The server does not read a listed CA's notBefore. Listing it says that it is trusted now,"
        " and a clock that is behind must not lock its callers out.",
    ),
    Row("pathlen 0 and no intermediate", path_length(0), admin_under(ROOT), "admin"),
    Row("pathlen 0 and a needless one", path_length(0), [*admin_under(ROOT), MIDDLE], "admin"),
    Row("pathlen 0 and an intermediate", path_length(0), admin_under(MIDDLE, ROOT), None),
    Row("pathlen 1 and an intermediate", path_length(1), admin_under(MIDDLE, ROOT), "admin"),
    Row("pathlen 1 and two", path_length(1), admin_under(LOWER, MIDDLE, ROOT), None),
    Row("pathlen 0 and the root's new key", path_length(0), admin_under(ROLLOVER, ROOT), "admin"),
    Row(
        "a name within the root's constraints", [only_for("reader.test")], [ISSUED_READER], "reader"
    ),
    Row("a name outside the root's constraints", [only_for("other.test")], [ISSUED_READER], None),
    Row("an intermediate and its root", [MIDDLE, ROOT], admin_under(MIDDLE), "admin"),
    vouching(
        "an intermediate without its root",
        MIDDLE,
        "admin",
        "openssl wants a self-signed root, unless it has -partial_chain. Listing an intermediate"
        " alone is how an operator trusts one branch of a large CA.",
    ),
    Row("an intermediate's sibling", [MIDDLE], admin_under(ROOT), None),
    vouching("an expired intermediate without its root", OLD_MIDDLE, None),
    Row("an intermediate past its pathlen", [LAST_MIDDLE], admin_under(LOWER, LAST_MIDDLE), None),
    Row("an issued caller, for itself", [ISSUED_READER], [ISSUED_READER], None),
    vouching("an issued caller, for another", ISSUED_READER, None),
]


def listed_callers(kind: str, constraints: str) -> list[Row]:
    """The rows for two callers that are listed by their own self-signed certificates."""

    def self_signed(names: str, years: tuple[int, int] = CURRENT, key: str = "") -> Certificate:
        return Certificate("reader", f"{constraints} {names}", None, years, key)

    reader, expired = self_signed(READER), self_signed(READER, EXPIRED)
    admin, renewal = (
        Certificate("admin", f"{constraints} {ADMIN}"),
        self_signed(READER, (2021, 2121)),
    )
    both = [reader, admin]
    as_authority = Certificate("reader", f"{CA} {SIGNS}")
    same_key = (
        "openssl trusts a self-signed certificate only if that very one is listed. The server also"
        " takes one with the same key and subject and no further name, which gains its holder"
        " nothing, so that a caller can renew its certificate alone."
    )
    rows = [
        Row("reader", both, [reader], "reader"),
        Row("admin", both, [admin], "admin"),
        Row("reader signs admin's name for a new key", both, admin_under(reader), None),
        Row(
            "reader signs admin's name for its own key",
            both,
            [Certificate("admin", f"{constraints} {ADMIN}", reader, other_key="reader")],
            None,
        ),
        Row("reader renews itself with admin's name", both, [self_signed(ADMIN)], None),
        Row("reader renews itself with both names", both, [self_signed(BOTH_NAMES)], None),
        Row("reader sends itself as a CA", both, admin_under(as_authority, reader), None),
        Row(
            "reader signs its own name for a new key",
            both,
            [Certificate("reader", f"{constraints} {READER}", reader, other_key="new")],
            None,
        ),
        Row("a stranger copies reader's names", both, [self_signed(READER, key="new")], None),
        Row("a renewal", both, [renewal], "reader", same_key),
        Row("a renewal with fewer names", [self_signed(BOTH_NAMES)], [reader], "reader", same_key),
        Row("a renewal of an expired certificate", [expired], [renewal], "reader", same_key),
        Row("the expired certificate", [expired], [expired], None),
    ]
    return [replace(row, name=f"{kind}: {row.name}") for row in rows]


ROWS = [
    *ISSUED,
    *LISTED_AUTHORITIES,
    *listed_callers("CA:FALSE", NO_CA),
    *listed_callers("no constraints", ""),
]


class Files:
    """Makes each private key and certificate with openssl, when it is first asked for."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.made: dict[Certificate, Path] = {}
        (folder / "config").write_text(CONFIG)
        (folder / "index").touch()

    def openssl(self, *words: str | Path) -> str:
        return output_of("openssl", *words, cwd=self.folder)

    def key(self, certificate: Certificate) -> Path:
        path = self.folder / f"{certificate.other_key or certificate.subject}.key"
        if not path.exists():
            self.openssl("ecparam", "-name", "prime256v1", "-genkey", "-noout", "-out", path)
        return path

    def path(self, certificate: Certificate) -> Path:
        if certificate in self.made:
            return self.made[certificate]
        key, issuer = self.key(certificate), certificate.issuer
        options: list[str | Path] = ["-selfsign", "-keyfile", key]
        if issuer:
            options = ["-cert", self.path(issuer), "-keyfile", self.key(issuer)]
        if certificate.extensions:
            (self.folder / "extensions").write_text("\n".join(certificate.extensions.split()))
            options += ["-extfile", "extensions"]
        for option, year in zip(("-startdate", "-enddate"), certificate.years, strict=True):
            options += [option, f"{year}0101000000Z"]
        path = self.made[certificate] = self.folder / f"{len(self.made)}.crt"
        self.openssl(
            "req", "-new", "-key", key, "-subj", f"/CN={certificate.subject}", "-out", "csr"
        )
        self.openssl(
            "ca", "-config", "config", "-batch", "-notext", "-in", "csr", "-out", path, *options
        )
        return path

    def bundle(self, certificates: list[Certificate], path: Path) -> Path:
        path.write_text("".join(self.path(link).read_text() for link in certificates))
        return path


@pytest.fixture(scope="module")
def files(tmp_path_factory: pytest.TempPathFactory) -> Files:
    return Files(tmp_path_factory.mktemp("chains"))


@pytest.fixture(params=ROWS, ids=lambda row: row.name)
def row(request: pytest.FixtureRequest, files: Files) -> Row:
    if VERSION_1_ROOT in request.param.listed:
        shown = files.openssl("x509", "-text", "-in", files.path(VERSION_1_ROOT))
        if "Version: 1 " not in shown:
            pytest.skip("this openssl writes no version 1")
    return request.param


def test_openssl_agrees_unless_the_row_says_why_not(row: Row, files: Files, tmp_path: Path) -> None:
    listed = files.bundle(row.listed, tmp_path / "listed.pem")
    chain = files.bundle(row.chain, tmp_path / "chain.pem")
    command = ["openssl", "verify", "-purpose", "sslclient", "-trusted", listed]
    done = subprocess.run([*command, "-untrusted", chain, chain], capture_output=True, text=True)
    # Any other failure is a mistake in the command or its files, and no verdict.
    assert done.returncode == 0 or "verification failed" in done.stderr, done.stderr
    agrees = (done.returncode == 0) == (row.caller is not None)
    assert agrees != bool(row.difference), done.stdout + done.stderr


def test_the_server_knows_the_caller_or_refuses_the_handshake(
    row: Row, files: Files, start: Callable[..., Process], tmp_path: Path
) -> None:
    (tmp_path / "policy.toml").write_text(POLICY)
    issuer = Certificate("server's root", CA)
    own = Certificate("server", "subjectAltName=IP:127.0.0.1", issuer)
    server = start(
        "serve",
        "--sandbox",
        f"--policy={tmp_path / 'policy.toml'}",
        f"--tls-cert={files.path(own)}",
        f"--tls-key={files.key(own)}",
        f"--tls-client-ca={files.bundle(row.listed, tmp_path / 'listed.pem')}",
    )
    # grpcio sends any chain. grpcurl holds one back unless the server has named its issuer, which
    # would look like a refusal though the server never saw the chain.
    chain, key = files.bundle(row.chain, tmp_path / "chain.pem"), files.key(row.chain[0])
    pems = (path.read_bytes() for path in (files.path(issuer), key, chain))
    call = connect(server.address, credentials=grpc.ssl_channel_credentials(*pems))
    if row.caller is None:
        with pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
            call("Get", {"access_token": "sandbox-token"})
        wait_until(lambda: "certificate" in server.log.read_text().partition("handshake failed")[2])
        assert server.stop() == 0 and server.calls() == 0
    else:
        assert call("Get", {"access_token": "sandbox-token"}).token_id == "sandbox-token-id"
        flags = [f"-cacert={files.path(issuer)}", f"-cert={chain}", f"-key={key}"]
        server.call("Get", {"accessToken": "sandbox-token"}, flags)
        assert server.stop() == 0
        assert re.findall(r'caller="(\w+)"', server.log.read_text()) == [row.caller] * 2
