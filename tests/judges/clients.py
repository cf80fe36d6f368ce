"""Runs the client examples."""

import sys

from harness import BUILD, ROOT, output_of

BUILT = ROOT / "target/examples"
COMMANDS = {
    "python": [sys.executable, "update.py"],
    "typescript": ["npm", "start", "--silent", "--"],
    "go": [BUILT / "update-go"],
    "java": ["java", f"-Djava.library.path={BUILT}", f"@{BUILT}/java-options", "Update"],
    "rust": [BUILD / "examples/update"],
}


def run_example(language, address, **env):
    folder = ROOT / "examples" / ("" if language == "rust" else language)
    return output_of(*COMMANDS[language], address, env=env, cwd=folder).splitlines()


def expected_output(token_id):
    return [
        "scopes: openid read_profile",
        "scopes: openid",
        f"id: {token_id}",
        "new value: 43 characters",
        "repeated: the same value",
        "old value: TOKEN_NOT_FOUND",
    ]
