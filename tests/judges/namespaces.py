"""Gives a test a host of its own, where it may change the network and the mounts."""

import os
import subprocess
import sys

from harness import output_of


def on_own_host(test):
    """Runs `test` again in new network and mount namespaces, unless it is already there."""

    def outer(request):
        if "ON_OWN_HOST" in os.environ:
            subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
            return test(request.getfixturevalue)
        command = ["unshare", "--map-root-user", "--net", "--mount", sys.executable, "-m", "pytest"]
        env = os.environ | {"ON_OWN_HOST": "1"}
        assert "1 passed" in output_of(*command, request.node.nodeid, env=env)

    return outer
