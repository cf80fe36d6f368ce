"""The server and `keygen` under the limits and mounts that containers have."""

import os
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

import pytest

from harness import BUILD, ENV, free_address, output_of, wait_until
from namespaces import on_own_host

# The system counts threads by user, and root is exempt. This library stands in for that limit.
THREAD_LIMIT = """
    #define _GNU_SOURCE
    #include <dlfcn.h>
    #include <errno.h>
    #include <stdlib.h>
    int pthread_create(void *thread, void *attributes, void *start, void *argument) {
        static _Atomic int threads = 1;
        if (++threads > atoi(getenv("MAX_THREADS"))) return EAGAIN;
        int (*create)(void *, void *, void *, void *) = dlsym(RTLD_NEXT, "pthread_create");
        return create(thread, attributes, start, argument);
    }
"""


@pytest.fixture
def thread_limit(tmp_path):
    """Returns the variables for a process that has 16 workers and may start so many threads."""
    source, library = tmp_path / "threads.c", tmp_path / "threads.so"
    source.write_text(THREAD_LIMIT)
    output_of("cc", "-shared", "-fPIC", "-w", "-o", library, source)
    variables = {"LD_PRELOAD": str(library), "TOKIO_WORKER_THREADS": "16"}
    return lambda threads: variables | {"MAX_THREADS": str(threads)}


@pytest.mark.parametrize(
    ("threads", "job", "variables"),
    [
        (8, "starting", {}),
        (17, "writing the log", {}),
        (18, "reloading files", {}),
        (18, "the command", {"OTEL_EXPORTER_OTLP_ENDPOINT": "http://127.0.0.1:1"}),
    ],
)
def test_a_server_that_lacks_threads_exits_and_names_the_setting(
    threads, job, variables, thread_limit, tmp_path
):
    (tmp_path / "policy").write_text("caller = []")
    flags = ["--sandbox", f"--listen={free_address()}", f"--policy={tmp_path / 'policy'}"]
    done = subprocess.run(
        [BUILD / "authlete-grpc", "serve", *flags],
        env=ENV | thread_limit(threads) | variables,
        capture_output=True,
        text=True,
        timeout=60,
    )
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(f"error: {job} failed: ")
    assert "TOKIO_WORKER_THREADS" in done.stderr.splitlines()[-1]


def test_one_spare_thread_is_enough_to_reload(thread_limit, start, tmp_path):
    policy = tmp_path / "policy"
    policy.write_text("caller = []")
    server = start("serve", "--sandbox", f"--policy={policy}", env=thread_limit(19))
    policy.write_text("# Nobody.")
    wait_until(lambda: "reloaded" in server.log.read_text())
    assert server.stop() == 0


def serve_with_mount(start, source, folder, policy=""):
    """Mounts `source` as a container would. `policy` is the file's name in a mounted folder."""
    target = folder / "target"
    target.mkdir() if source.is_dir() else target.touch()
    output_of("mount", "--bind", source, target)
    return start("serve", "--sandbox", f"--policy={target / policy}")


@on_own_host
def test_a_mount_whose_source_was_replaced_is_reported(fixture):
    for index, (source, policy, edit) in enumerate(
        [
            ("conf/policy", "", "sed -i s/old/new/ conf/policy"),
            ("conf/policy", "", "sed -i.bak s/old/new/ conf/policy"),
            ("conf/policy", "", "ln conf/policy kept && sed -i s/old/new/ conf/policy"),
            ("conf", "policy", "mv conf conf.old && cp -r conf.old conf"),
        ]
    ):
        folder = fixture("tmp_path") / f"case {index}"
        (folder / "conf").mkdir(parents=True)
        (folder / "conf/policy").write_text("caller = [] # old")
        server = serve_with_mount(fixture("start"), folder / source, folder, policy)
        output_of("sh", "-c", edit, cwd=folder)
        wait_until(lambda log=server.log: "mount the folder" in log.read_text())


@on_own_host
def test_ordinary_saves_in_a_mounted_folder_raise_no_alert(fixture):
    folder = fixture("tmp_path") / "conf"
    folder.mkdir()
    # This is how Kubernetes lays out a mounted folder, and how it swaps the contents.
    swap = "mkdir ..N && echo '# N' >..N/policy && ln -s ..N ..new && mv -T ..new ..data"
    output_of("sh", "-c", f"{swap.replace('N', '0')} && ln -s ..data/policy policy", cwd=folder)
    server = serve_with_mount(fixture("start"), folder, folder.parent, "policy")
    saves = [f"{swap.replace('N', '1')} && rm -r ..0", "sed -i s/1/2/ policy"]
    for count, save in enumerate([*saves, "sed -i.bak s/2/3/ policy"], start=1):
        output_of("sh", "-c", save, cwd=folder)
        wait_until(lambda count=count: server.log.read_text().count("reloaded") == count)
    assert "keeping the last good value" not in server.log.read_text()


def keygen(policy, binary=BUILD / "authlete-grpc", **user):
    command = [binary, "keygen", "shop", "--append", policy]
    return subprocess.run(command, env=ENV, capture_output=True, text=True, timeout=60, **user)


@on_own_host
def test_keygen_reaches_a_mounted_file_from_the_host_and_from_the_container(fixture):
    folder = fixture("tmp_path")
    keygen(folder / "policy")
    server = serve_with_mount(fixture("start"), folder / "policy", folder)
    for count, name in enumerate(["policy", "target"], start=1):
        login = ["-plaintext", f"-H=authorization: Bearer {keygen(folder / name).stdout.strip()}"]
        wait_until(lambda count=count: server.log.read_text().count("reloaded") == count)
        assert server.call("Update", {"accessToken": "sandbox-token"}, login)["scopes"]


@on_own_host
def test_a_full_disk_leaves_the_policy_whole(fixture):
    policy = fixture("tmp_path") / "policy"
    output_of("mount", "-t", "tmpfs", "-o", "size=1", "tmpfs", policy.parent)
    keygen(policy)
    old = policy.read_text().ljust(os.sysconf("SC_PAGE_SIZE") - 10, "#")
    policy.write_text(old)
    done = keygen(policy)
    assert (done.returncode, done.stdout, policy.read_text()) == (1, "", old)


def test_keygen_keeps_the_files_acl(tmp_path):
    policy, attribute = tmp_path / "policy", "system.posix_acl_access"
    keygen(policy)
    # The entries are for the owner, a named user, the group, the mask and the others.
    entries = [(1, 6, -1), (2, 4, os.getuid()), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    os.setxattr(policy, attribute, acl)
    assert keygen(policy).returncode == 0
    assert os.getxattr(policy, attribute) == acl


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as other users")
@pytest.mark.parametrize(
    ("owner", "mode", "code"),
    [(0, 0o660, 0), (4242, 0o400, 0), (0, 0o640, 1)],
    ids=["group member", "owner of a read-only file", "reader"],
)
def test_keygen_works_for_whoever_may_change_the_file(owner, mode, code):
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o777)
        policy, binary = Path(folder) / "policy", shutil.copy(BUILD / "authlete-grpc", folder)
        keygen(policy)
        os.chown(policy, owner, 4242)
        policy.chmod(mode)
        old = policy.read_text()
        assert keygen(policy, binary, user=4242, group=4242).returncode == code
        assert (policy.read_text() == old) == bool(code)
        assert (policy.stat().st_uid, policy.stat().st_mode & 0o777) == (owner, mode)
