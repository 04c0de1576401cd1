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
MANUAL = (Path(__file__).resolve().parents[2] / "docs/files/film.md").read_text()
CUT = re.findall(r"^ffmpeg .*", MANUAL, flags=re.MULTILINE)[0].replace("ffmpeg", "ffmpeg -v error")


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


def make_film(folder: str) -> None:
    """Writes film.mp4, with sound and subtitles, and makes the folder for its segments."""
    Path(folder, "film").mkdir()
    Path(folder, "film.srt").write_text("1\n00:00:01,000 --> 00:00:02,000\nHello\n")
    sources = f"-f lavfi -i testsrc2=duration={SECONDS}:rate=25 -f lavfi -i sine=duration={SECONDS} -i film.srt"
    run(f"ffmpeg -v error {sources} -g 20 -c:s mov_text film.mp4", folder)


def refusal(playlist: str, folder: str) -> str:
    command = [BINARY, "plan", playlist, "--start-within", "2s"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=60, check=False)
    assert done.returncode == 2, done
    return done.stderr


def mistakes_get_advice_that_works(folder: str) -> None:
    make_film(folder)
    cut = "ffmpeg -v error -i film.mp4 -c copy -sn -hls_time 0.5"
    for container in ["mpegts", "fmp4"]:
        run(f"{cut} -hls_segment_type {container} film/end.m3u8", folder)
        assert "only the end of the film" in refusal("film/end.m3u8", folder)
    run(f"{cut} -hls_playlist_type vod film/My%20Film.m3u8", folder)
    assert "%25" in refusal("film/My%20Film.m3u8", folder)

    renditions = ["-var_stream_map", "v:0,agroup:sound a:0,agroup:sound", "-master_pl_name", "master.m3u8", "film/part%v.m3u8"]
    subprocess.run([*cut.split(), "-hls_playlist_type", "vod", *renditions], cwd=folder, check=True, timeout=60)
    advice = re.findall(r"ffmpeg (-i MASTER .*\.m3u8)", refusal("film/master.m3u8", folder))[0]
    run(f"ffmpeg -v error {advice.replace('MASTER', 'film/master.m3u8')}", folder)
    run("lacecast plan film.m3u8 --start-within 2s", folder)
    streams = json.loads(run("ffprobe -v error -show_streams -of json film0.ts", folder))["streams"]
    assert sorted(stream["codec_type"] for stream in streams) == ["audio", "video"]
    print("ffmpeg's pitfalls are refused, and the advice for a master playlist keeps the sound")


def every_frame_arrives(container: str, folder: str) -> None:
    make_film(folder)
    run(CUT.replace("film/film.m3u8", f"-hls_segment_type {container} film/film.m3u8"), folder)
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
with tempfile.TemporaryDirectory() as scratch:
    mistakes_get_advice_that_works(scratch)
