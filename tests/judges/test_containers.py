"""The server and `keygen` under the limits and mounts that containers have."""

import subprocess

import pytest

from harness import BUILD, ENV, free_address, output_of, wait_until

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
