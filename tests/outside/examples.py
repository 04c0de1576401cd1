"""Runs each program in examples/ as it is shipped, and judges it by what arrives at the far end.

python examples.py BINARY [CASE...]

The cases run side by side. The one with long slots takes 72 s, nearly all of it asleep.
"""

import ast
import contextlib
import http.server
import itertools
import json
import os
import pty
import re
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import urllib.parse
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

BINARY = Path(sys.argv[1]).resolve()
ROOT = Path(__file__).resolve().parents[2]
EXAMPLES = ROOT / "examples"
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))
EVERY_BYTE = bytes(range(256))

# python-can's virtual bus exists only within a process, so its listener runs beside the example.
WITH_CAN_LISTENER = """
import can, runpy, sys
def show(frame):
    key = frame.channel, frame.arbitration_id, frame.is_extended_id
    print((key, bytes(frame.data)), flush=True)
can.Notifier([can.Bus("first", "virtual"), can.Bus("second", "virtual")], [show])
del sys.argv[0]
runpy.run_path(sys.argv[0], run_name="__main__")
"""


def wait_until(condition, what, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return result


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def in_background(work):
    threading.Thread(target=work, daemon=True).start()


class Case(contextlib.ExitStack):
    """One case's server and other processes, and the record of what its far end has heard."""

    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.heard = []

    def start(self, log, *command, server=None, **pipes):
        env = {"LACECAST_SERVER": server} if server else {}
        with open(self.folder / f"{log}.log", "ab") as errors:
            process = self.enter_context(subprocess.Popen(command, env=env, stderr=errors, **pipes))
        self.callback(process.kill)
        return process

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def serve(self, slot_seconds, listen="127.0.0.1:0"):
        (self.folder / "server.log").write_text("")
        flags = ["--listen", listen, "--slot-duration", f"{slot_seconds}s", "--lead", "1s"]
        self.server = self.start("server", BINARY, "serve", "--database", self.folder / "db", *flags)
        self.url = wait_until(lambda: re.search(r"http://[\d.]+:\d+\s", self.log("server")), "the server")[0].strip()
        self.slot_seconds = slot_seconds

    def get(self, path):
        with HTTP.open(self.url + path, timeout=60) as answer:
            return json.load(answer)

    def register(self, name, window, channel, content=None):
        command = [BINARY, "register", name, str(window), "--on-channel", str(channel), "--server", self.url, "--json"]
        command += ["--content", "-"] if content else []
        return json.loads(subprocess.check_output(command, input=content, env={}))

    def pipe_into(self, *arguments):
        # No stall of a busy machine may drop a slot, because every slot is counted.
        transmit = self.start("transmit", BINARY, "transmit", "--max-late", "60s", server=self.url, stdout=subprocess.PIPE)
        return self.start("example", sys.executable, *arguments, stdin=transmit.stdout, stdout=subprocess.PIPE)

    def poll(self, url):
        """Starts poll.py, whose link is its standard output."""
        example = self.start("example", sys.executable, EXAMPLES / "poll.py", server=url, stdout=subprocess.PIPE)

        def listen():
            for line in example.stdout:
                channel, name, content = line.decode().split(" ", 2)
                self.hear((int(channel), name), ast.literal_eval(content))

        in_background(listen)

    def hear(self, key, content):
        self.heard.append((key, time.time(), content))

    def arrivals(self, key):
        return [(at, content) for heard_key, at, content in list(self.heard) if heard_key == key]

    def wait_for(self, key, count, seconds=30):
        wait_until(lambda: len(self.arrivals(key)) >= count, f"{count} packets of {key}", seconds)

    def slot_start(self, page, number):
        """When the page's broadcast of this number is due, counted from 0."""
        return datetime.fromisoformat(page["first_at"]).timestamp() + number * page["period"] * self.slot_seconds

    def check_gaps(self, key, page, usual_delay=0.025):
        """The nth packet must arrive in the page's nth slot.

        A busy machine delays some packets, but never hastens one. A packet that is sent twice makes
        all later ones early, and a lost one makes all later ones a period late.
        """
        delays = [at - self.slot_start(page, number) for number, (at, _) in enumerate(self.arrivals(key))]
        report = f"{key}: delays in ms: {[round(delay * 1000) for delay in delays]}"
        assert min(delays) > -0.005, f"early or repeated: {report}"
        assert min(delays[-5:]) < usual_delay, f"lost or drifting: {report}"
        assert statistics.median(delays) < usual_delay and max(delays) < 2, f"late: {report}"

    def check_pipe(self, probe, pages):
        """Registers and judges `pages`: {key at the far end: (name, window, channel, content)}.

        The pages must stay on air once the server is killed, and nothing else may arrive but the
        page `probe`, which shows that the example has started.
        """
        self.wait_for(probe, 1)
        records = {key: self.register(*page) for key, page in pages.items()}
        for key in pages:
            self.wait_for(key, 10)
        self.server.kill()
        for key, count in {key: len(self.arrivals(key)) for key in pages}.items():
            self.wait_for(key, count + 20)
        for key, (*_, content) in pages.items():
            self.check_gaps(key, records[key])
            assert {content for _, content in self.arrivals(key)} == {content}, key
        assert {key for key, *_ in list(self.heard)} == {probe, *pages}


def kiss_frames(port):
    """Decodes a byte at a time, as a TNC does. Ends when the port is closed."""
    frame, escaped = bytearray(), False
    with contextlib.suppress(OSError):
        while received := os.read(port, 4096):
            for byte in received:
                if escaped:
                    frame.append({0xDC: 0xC0, 0xDD: 0xDB}[byte])
                elif byte == 0xC0 and frame:
                    yield bytes(frame)
                    frame.clear()
                elif byte not in (0xC0, 0xDB):
                    frame.append(byte)
                escaped = byte == 0xDB


def serial(case):
    def open_port(channel):
        far_end, device = pty.openpty()
        case.callback(os.close, device)

        def listen():
            # The key is the port, the KISS command, and the first byte of the content.
            for frame in kiss_frames(far_end):
                case.hear((channel, frame[:2]), frame[1:])
            os.close(far_end)

        in_background(listen)
        return f"{channel}={os.ttyname(device)}"

    case.serve(0.05)
    case.register("probe", 8, 1, b"p")
    case.register("empty", 8, 1)
    case.register("no port", 2, 3, b"n")
    case.pipe_into(EXAMPLES / "to_serial.py", "9600", open_port(1), open_port(2))
    pages = {
        (1, b"\0a"): ("every byte", 2, 1, b"a" + EVERY_BYTE),
        (1, b"\0b"): ("escapes", 4, 1, b"b\xdb\xdc\xc0\xc0\xdb\xdd\xdb"),
        (2, b"\0c"): ("second port", 3, 2, b"c\r\n"),
    }
    case.check_pipe((1, b"\0p"), pages)
    assert case.log("example").count("channel 3 is not sent") == 1


def mqtt(case):
    port = free_port()
    settings = case.folder / "mosquitto.conf"
    settings.write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\nset_tcp_nodelay true\n")
    case.start("mosquitto", "/usr/sbin/mosquitto", "-c", settings)
    wait_until(lambda: is_listening(port), "Mosquitto")
    subscriber = Client(CallbackAPIVersion.VERSION2)
    subscriber.on_message = lambda _client, _data, message: case.hear(message.topic, message.payload)
    subscriber.connect("127.0.0.1", port)
    subscriber.subscribe("#")
    subscriber.loop_start()
    case.callback(subscriber.loop_stop)

    case.serve(0.05)
    case.register("probe", 8, 1, b"p")
    case.register("empty", 8, 1)
    (case.folder / "file.txt").write_text("A file is left out.")
    subprocess.check_output([BINARY, "publish", case.folder / "file.txt", "--window", "1s", "--server", case.url], env={})
    case.pipe_into(EXAMPLES / "to_mqtt.py", "127.0.0.1", str(port))
    pages = {
        "lacecast/weather/Zürich": ("weather/Zürich", 2, 2, EVERY_BYTE),
        "lacecast/%231 %2B 5%25": ("#1 + 5%", 3, 3, b"wildcards"),
    }
    case.check_pipe("lacecast/probe", pages)


def can(case):
    case.serve(0.05)
    case.register("0x1", 16, 1, b"p")
    case.register("0x2 empty", 16, 1)
    case.register("0x3 too long", 16, 1, b"123456789")
    case.register("no id", 16, 1, b"n")
    case.register("0x20000000", 4, 2, b"big id")
    case.register("0x4 no bus", 2, 3, b"n")
    example = case.pipe_into("-c", WITH_CAN_LISTENER, EXAMPLES / "to_can.py", "virtual", "1=first", "2=second")
    in_background(lambda: [case.hear(*ast.literal_eval(line.decode())) for line in example.stdout])
    pages = {
        ("first", 0x7FF, False): ("0x7FF motor torque", 2, 1, b"\x00\x01\x02\x03\xfc\xfd\xfe\xff"),
        ("first", 291, False): ("291", 4, 1, b"\x00"),
        ("second", 0x18FEF100, True): ("0x18FEF100", 2, 2, b"extended"),
    }
    case.check_pipe(("first", 1, False), pages)
    for warning in ["0x3 too long needs", "no id needs", "0x20000000 needs", "channel 3 is not sent"]:
        assert case.log("example").count(warning) == 1, warning


def short_slots(case):
    case.serve(0.05, f"127.0.0.1:{free_port()}")
    case.poll(case.url)
    wait_until(lambda: socket.gethostname() in json.dumps(case.get("/v1/transmitters")), "the first poll")
    news = case.register("news", 2, 1, b"old")
    tides = case.register("tides", 4, 1, EVERY_BYTE)
    case.register("empty", 4, 1)
    case.wait_for((1, "news"), 20)

    before_change = time.time()
    HTTP.open(urllib.request.Request(f"{case.url}/v1/pages/{news['id']}/content", b"new", method="PUT")).close()
    after_change = time.time()
    later = case.register("later", 1, 2, b"a new channel")
    case.wait_for((2, "later"), 100)

    pages = {(1, "news"): news, (1, "tides"): tides, (2, "later"): later}
    assert {key for key, *_ in list(case.heard)} == set(pages)
    for key, page in pages.items():
        case.check_gaps(key, page)
    assert {content for _, content in case.arrivals((1, "tides"))} == {EVERY_BYTE}
    assert {content for _, content in case.arrivals((2, "later"))} == {b"a new channel"}
    for number, (at, content) in enumerate(case.arrivals((1, "news"))):
        # The example gets its answer 20 ms before the slot, and not a whole lead before it.
        may_be_old = case.slot_start(news, number) < after_change + 0.025
        assert (content == b"old" and may_be_old) or (content == b"new" and at > before_change), number

    # The example outlasts the server, and then sends none of the slots that it has missed.
    case.server.kill()
    wait_until(lambda: case.log("example").count(case.url) >= 2, "the example to report the outage")
    case.heard.clear()
    case.serve(0.05, case.url.removeprefix("http://"))
    restarted = time.time()
    case.wait_for((2, "later"), 40)
    times = [at for at, _ in case.arrivals((2, "later"))]
    assert times[39] - min(restarted, times[0]) > 38 * 0.05, times


def long_slots(case):
    """Slots are longer than the longest wait. The page is registered after a wait has run out."""
    polls = []

    class RecordingProxy(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            answer = case.get(self.path)
            after = urllib.parse.parse_qs(self.path).get("after")
            polls.append((after, answer["slot"], answer["due"]))
            self.send_response(200)
            self.end_headers()
            self.wfile.write(json.dumps(answer).encode())

        def log_message(self, *_):
            pass

    class Proxy(http.server.ThreadingHTTPServer):
        def handle_error(self, *_):
            """The last poll is cut off when the case ends. Other failures show in `polls`."""

    proxy = case.enter_context(Proxy(("127.0.0.1", 0), RecordingProxy))
    in_background(proxy.serve_forever)
    case.callback(proxy.shutdown)
    case.serve(36)
    case.poll(f"http://127.0.0.1:{proxy.server_port}")

    wait_until(lambda: any(not due for *_, due in polls), "a wait to run out", 80)
    page = case.register("late", 1, 1, b"registered after a wait")
    case.wait_for((1, "late"), 1, seconds=80)

    for (after, slot, due), (next_after, *_) in itertools.pairwise(polls):
        assert next_after == ([str(slot)] if due else after), polls
    assert [due for _, slot, due in polls if slot == page["first_slot"]] == [False, True], polls
    assert [(key, content) for key, _, content in case.heard] == [((1, "late"), b"registered after a wait")]
    case.check_gaps((1, "late"), page, usual_delay=1)


def library(case):
    def cargo(*arguments):
        command = [os.environ.get("CARGO", "cargo"), *arguments, "--locked", "--quiet"]
        return subprocess.check_output(command, cwd=ROOT, text=True)

    shown = re.search(r"```text\n(.*?)```", (EXAMPLES / "README.md").read_text(), re.DOTALL)[1]
    assert (printed := cargo("run", "--example", "cycle")) == shown, printed

    # `cargo run --example --no-default-features` would spend a minute on building the
    # dev-dependencies again, so the example is linked here as a user's own program would be.
    built = map(json.loads, cargo("build", "--no-default-features", "--message-format=json").splitlines())
    files = {crate["target"]["name"]: crate["filenames"][0] for crate in built if "filenames" in crate}
    crates = [f"--extern={name}={files[name]}" for name in ["lacecast", "num_integer"]]
    rustc = ["rustc", "--edition=2024", "examples/cycle.rs", "-L", Path(files["num_integer"]).parent, *crates]
    subprocess.check_call([*rustc, "-o", case.folder / "cycle"], cwd=ROOT)
    assert (printed := subprocess.check_output(case.folder / "cycle", text=True)) == shown, printed

    shipped = {f"examples/{path.name}" for path in EXAMPLES.iterdir() if path.is_file()}
    assert shipped <= set(cargo("package", "--list", "--allow-dirty").splitlines())


def passes(check):
    with Case() as case:
        try:
            check(case)
        except Exception:  # noqa: BLE001
            logs = "".join(f"-- {log.name}\n{log.read_text()}" for log in case.folder.glob("*.log"))
            print(f"{check.__name__}: FAILED\n{traceback.format_exc()}{logs}", flush=True)
            return False
    print(f"{check.__name__}: passed", flush=True)
    return True


CASES = {check.__name__: check for check in [serial, mqtt, can, short_slots, long_slots, library]}
with ThreadPoolExecutor(len(CASES)) as pool:
    results = list(pool.map(passes, [CASES[name] for name in sys.argv[2:] or CASES]))
sys.exit(0 if all(results) else 1)
