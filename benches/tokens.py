"""The tokens that nginx shows: a usual one, and one of ten times its size."""

import json
import time

TOKEN = "Z5a40U6dWvw2gMoCOAFbZcM85q4HC0Z--0YKD9-Nf6Q"
EXPIRY = int(time.time() + 12 * 3600) * 1000
SIZES = (1, 10)
PAGE_SIZE = 20

# nginx takes no longer string in its configuration.
MAX_PIECE_BYTES = 4000


def scopes(numbers: range) -> list[str]:
    return [f"orders.region_{number:03}:read" for number in numbers]


def properties(numbers: range) -> list[dict[str, object]]:
    return [
        {"key": f"attribute_{number:03}", "value": f"tenant-{number * 7919}", "hidden": False}
        for number in numbers
    ]


def whole(size: int) -> range:
    """The numbers of a token's scopes and properties after a write."""
    return range(4 * size)


def added(size: int) -> range:
    """Those among them that a read does not show, so that every edit has to write."""
    return range(3 * size, 4 * size)


def token(numbers: range) -> dict[str, object]:
    return {
        "accessTokenExpiresAt": EXPIRY,
        "scopes": scopes(numbers),
        "properties": properties(numbers),
    }


def locations(size: int) -> str:
    """nginx's rules for every method. A token's id is the `Request-Id` that was sent."""
    reply = {
        "resultCode": "A135001",
        "resultMessage": "[A135001] Updated the access token successfully.",
        "action": "OK",
        "accessToken": TOKEN,
        "tokenType": "Bearer",
        "tokenId": "$http_request_id",
    }
    entry = {
        "accessTokenHash": TOKEN,
        "createdAt": EXPIRY - 86_400_000,
        "clientId": 2000,
        "subject": "user-1",
        "grantType": "AUTHORIZATION_CODE",
    }
    page = {"totalCount": PAGE_SIZE, "accessTokens": [entry | token(whole(size))] * PAGE_SIZE}
    read_bytes = len(json.dumps({"accessToken": TOKEN}, separators=(",", ":")))
    before, after = (answer(reply | token(numbers)) for numbers in (range(3 * size), whole(size)))
    return f"""
        location ~ /update$ {{ if ($content_length = {read_bytes}) {{ {before} }} {after} }}
        location ~ /create$ {{ {after} }}
        location ~ /list$ {{ {answer(page)} }}
        location ~ /revoke$ {{ {answer({"count": 1})} }}
        location ~ /delete/ {{ return 204; }}"""


def answer(reply: object) -> str:
    text = json.dumps(reply, separators=(",", ":"))
    # No piece ends inside the name of a variable, because that comes early in its reply.
    starts = range(0, len(text), MAX_PIECE_BYTES)
    pieces = " ".join(f"set $p{at} '{text[at : at + MAX_PIECE_BYTES]}';" for at in starts)
    return f'{pieces} return 200 "{"".join(f"$p{at}" for at in starts)}";'
