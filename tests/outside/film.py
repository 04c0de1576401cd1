"""A real film from ffmpeg, through plan, publish, transmit and receive --play, judged by ffprobe.

python film.py BINARY
"""

import contextlib
import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

BINARY = Path(sys.argv[1]).resolve()
SECONDS = 6
FRAMES = 25 * SECONDS


def run(command: str, folder: str, given: bytes = b"") -> bytes:
    words = [BINARY if word == "lacecast" else word for word in command.split()]
    return subprocess.run(words, cwd=folder, input=given, stdout=subprocess.PIPE, check=True, timeout=60).stdout


@contextlib.contextmanager
def running(command: str, folder: str) -> Iterator[subprocess.Popen]:
    process = subprocess.Popen([BINARY, *command.split()], cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def address_of(process: subprocess.Popen) -> str:
    return next(found[0] for line in process.stderr if (found := re.search(r"127\.0\.0\.1:\d+", line.decode())))


def frames(source: str, folder: str, given: bytes = b"") -> int:
    count = "ffprobe -v error -count_frames -select_streams v -show_entries stream=nb_read_frames -of json"
    return int(json.loads(run(f"{count} {source}", folder, given))["streams"][0]["nb_read_frames"])


def every_frame_arrives(container: str, folder: str) -> None:
    Path(folder, "film").mkdir()
    run(f"ffmpeg -v error -f lavfi -i testsrc2=duration={SECONDS}:rate=25 -f lavfi -i sine=duration={SECONDS} -g 20 film.mp4", folder)
    run(f"ffmpeg -v error -i film.mp4 -c copy -hls_time 1 -hls_playlist_type vod -hls_segment_type {container} film/film.m3u8", folder)
    run("openssl genpkey -algorithm ed25519 -out key.pem", folder)
    run("openssl pkey -in key.pem -pubout -out public.pem", folder)
    plan = json.loads(run("lacecast plan film/film.m3u8 --start-within 2s --json", folder))
    with running(f"serve --listen 127.0.0.1:0 --rate {plan['rate_bps']}bit --max-channels 1", folder) as server:
        url = f"http://{address_of(server)}"
        run(f"lacecast publish film/film.m3u8 --start-within 2s --server {url}", folder)
        with (
            running("receive copy --udp 127.0.0.1:0 --trust public.pem --play film.m3u8", folder) as viewer,
            running(f"transmit --server {url} --udp {address_of(viewer)} --key key.pem", folder),
        ):
            played, log = viewer.communicate(timeout=60)
    assert viewer.returncode == 0, log
    assert frames("-", folder, played) == frames("copy/film.m3u8", folder) == FRAMES
    print(f"{container}: ffprobe counts all {FRAMES} frames from --play and in the folder\n{log.decode()}")


for kind in ["mpegts", "fmp4"]:
    with tempfile.TemporaryDirectory() as scratch:
        every_frame_arrives(kind, scratch)
