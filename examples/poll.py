"""A transmitter for all channels that polls the server: ask, send, and ask again.

    LACECAST_SERVER=http://127.0.0.1:8080 python3 poll.py
"""

import base64
import http.client
import json
import os
import socket
import sys
import time
import urllib.request


def send(channel: int, name: str, content: bytes) -> None:
    """Replace this with your link. It must return before the next slot starts."""
    print(channel, name, content, flush=True)


server = os.environ.get("LACECAST_SERVER", "http://127.0.0.1:8080")
url = f"{server}/v1/next?wait=true&ahead=20ms&content=true&transmitter={socket.gethostname()}"
after = ""
while True:
    try:
        answer = json.load(urllib.request.urlopen(url + after, timeout=40))
    except (OSError, http.client.HTTPException) as error:
        print(f"{server}: {error}", file=sys.stderr)
        after = ""  # Go on from the present when the server is back.
        time.sleep(1)
        continue
    if answer["due"]:  # If not, the wait ran out: ask for the same slot again.
        after, answered = f"&after={answer['slot']}", time.monotonic()
        for slot in answer["slots"]:
            page, starts_in = slot["page"], slot["starts_in_us"] / 1e6
            if page and page["content_base64"] is not None and starts_in > -1:  # Under 1 s late.
                time.sleep(max(0, answered + starts_in - time.monotonic()))
                send(slot["channel"], page["name"], base64.b64decode(page["content_base64"]))
