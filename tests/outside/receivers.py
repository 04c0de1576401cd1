"""What lacecast sends and receives, judged by programs that are not ours: flute-alc, tshark and openssl.

python receivers.py BINARY [JOINS]

JOINS is how many times a lossy receiver tunes in for each case: 1000 for the full run.
"""

import base64
import contextlib
import json
import logging
import os
import random
import re
import shutil
import socket
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from flute import receiver, sender

BINARY = sys.argv[1]
JOINS = int(sys.argv[2]) if len(sys.argv) > 2 else 60
PART = 1400
PORT = 4000
ENDPOINT = receiver.UDPEndpoint("224.0.0.1", PORT)


def say(text):
    print(text, file=sys.stderr)


@contextlib.contextmanager
def running(*arguments):
    process = subprocess.Popen([BINARY, *arguments], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env={})
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@contextlib.contextmanager
def published(files, window, *options):
    """A server with these files on air. Gives its address, the files' records and a scratch folder."""
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        for name, content in files.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_bytes(content)
        serve = ["serve", "--database", f"{scratch}/db", "--listen", "127.0.0.1:0", "--rate", "20Mbit"]
        with running(*serve, "--max-channels", "1") as server:
            url = next(found[0] for line in server.stderr if (found := re.search(r"http://[\d.:]+", line)))
            publish = [BINARY, "publish", source, "--server", url, "--window", str(window), "--json", *options]
            changes = json.loads(subprocess.check_output(publish, env={}))["changes"]
            yield url, [change["file"] for change in changes], Path(scratch)


def record(url, records, slots, *options):
    """The packets of so many slots, from when the promise holds: (slot, path, bytes)."""
    first = max(file["first_slot"] for file in records)
    packets = []
    with running("transmit", "--server", url, "--max-late", "60s", *options) as transmitter:
        for line in map(json.loads, transmitter.stdout):
            if packets and line["slot"] >= packets[0][0] + slots:
                return packets
            if line["slot"] >= first:
                packets.append((line["slot"], line["file"]["path"], base64.b64decode(line["content_base64"])))
    raise AssertionError("the transmitter stopped")


def received(packets, scratch, files):
    """The names of the files that a new receiver, at its default settings, has byte for byte."""
    folder = scratch / "received"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    judge = receiver.MultiReceiver(receiver.ObjectWriterBuilder(str(folder)), receiver.Config())
    for packet in packets:
        judge.push(ENDPOINT, packet)
    return {name for name in files if (folder / name).is_file() and (folder / name).read_bytes() == files[name]}


def in_window(packets, start, window):
    return [packet for slot, _, packet in packets if start <= slot < start + window]


def every_start_has_every_file():
    rng = random.Random(16)
    sizes = {"empty": 0, "one": 1, "a b/100% & <c>.txt": PART, "東京/météo": PART + 1, "large.bin": 150_000}
    sizes |= {"T10:00.json": 5, "logs/T10:00 é.json": 5}
    sizes |= {f"many/{number}": rng.randrange(9_000) for number in range(12)}
    files = {name: rng.randbytes(size) for name, size in sizes.items()}
    window = 256
    with published(files, window) as (url, records, scratch):
        packets = record(url, records, 2 * window + 1)
        starts = [slot for slot, _, _ in packets if slot <= packets[0][0] + window]
        for start in starts:
            missing = files.keys() - received(in_window(packets, start, window), scratch, files)
            assert not missing, f"tuning in at slot {start} misses {missing}"
        say(f"flute-alc has all {len(files)} files within the window, from each of {len(starts)} packets")
        dissect(captured(url), scratch, "0")


def captured(url, *options):
    """Datagrams from the real socket."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        with running("transmit", "--server", url, "--udp", f"127.0.0.1:{listener.getsockname()[1]}", *options):
            return [listener.recv(65_535) for _ in range(1_000)]


def dissect(datagrams, scratch, scheme):
    assert max(map(len, datagrams)) + 8 + 40 <= 1500
    capture = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, 101)
    loopback = socket.inet_aton("127.0.0.1")
    for datagram in datagrams:
        udp = struct.pack(">HHHH", PORT, PORT, 8 + len(datagram), 0) + datagram
        packet = struct.pack(">BBHIBBH4s4s", 0x45, 0, 20 + len(udp), 0, 64, 17, 0, loopback, loopback) + udp
        capture += struct.pack("<IIII", 0, 0, len(packet), len(packet)) + packet
    (scratch / "air.pcap").write_bytes(capture)
    command = ["tshark", "-r", scratch / "air.pcap", "-d", f"udp.port=={PORT},alc", "-T", "fields"]
    for field in ["rmt-lct.toi", "rmt-lct.codepoint", "rmt-lct.flute_version", "_ws.malformed", "_ws.expert"]:
        command += ["-e", field]
    rows = [row.split("\t") for row in subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).splitlines()]
    kinds = {(toi == "0", *rest) for toi, *rest in rows}
    assert len(rows) == len(datagrams) and kinds == {(True, "0", "1", "", ""), (False, scheme, "", "", "")}, kinds
    say(f"tshark finds nothing malformed in {len(rows)} packets of FEC encoding {scheme}")


def a_lossy_receiver_has_the_file():
    rng = random.Random(17)
    files = {str(symbols): rng.randbytes(symbols * PART) for symbols in [1, 10, 100, 2_000]}
    window = 3_500
    failures = []
    for percent in [1, 10, 30]:
        with published(files, window, "--loss", f"{percent}%") as (url, records, scratch):
            packets = record(url, records, 2 * window)
            for name in files:
                own = [packet for packet in packets if packet[1] == name]
                missed = 0
                for _ in range(JOINS):
                    sent = in_window(own, packets[0][0] + rng.randrange(window), window)
                    heard = [packet for packet in sent if rng.randrange(100) >= percent]
                    missed += name not in received(heard, scratch, files)
                say(f"{name:>5} symbols at {percent:>2}% loss: {JOINS - missed} of {JOINS} within the window")
                failures.append(missed)
            dissect(captured(url), scratch, "6")
    # A short run has too few joins to hold each case to 99.5% by itself.
    assert sum(failures) <= max(5, JOINS * len(failures) // 200) and max(failures) <= max(2, JOINS // 200)


def extras_shorten_the_wait():
    rng = random.Random(19)
    files = {f"f{number}": rng.randbytes(rng.randrange(30_000)) for number in range(20)}
    for loss in ["0", "5%"]:
        with published(files, "1min", "--loss", loss) as (url, records, scratch):
            parts = sum(file["parts"] for file in records)
            packets = [packet for _, _, packet in record(url, records, 12 * parts, "--fill")]
            for start in range(0, len(packets) - 2 * parts, 37):
                missing = files.keys() - received(packets[start : start + parts * 11 // 10], scratch, files)
                assert not missing, f"tuning in at packet {start} misses {missing}"
            say(f"with extras and a loss of {loss}, flute-alc has all files within 1.1 times their {parts} packets")


def gzip_is_inflated():
    rng = random.Random(20)
    files = {"text": b"words " * 70_000, "hex": rng.randbytes(50_000).hex().encode(), "noise": rng.randbytes(3_000)}
    for loss in ["0", "5%"]:
        with published(files, 256, "--gzip", "--loss", loss) as (url, records, scratch):
            assert sum(file["sent_size"] for file in records) < 70_000
            assert received([packet for _, _, packet in record(url, records, 256)], scratch, files) == files.keys()
    say("flute-alc has the original bytes of files in gzip, with and without loss")


def signatures(datagram):
    """Each kind, its signed bytes and its signature, as docs/reference/formats.md describes them."""
    if datagram[:5] == b"LACE\x02":
        yield "page", datagram[24:-64], datagram[-64:]
    elif datagram[12:16] == bytes(4):
        header, xml = datagram[16 : 4 * datagram[2]], datagram[4 * datagram[2] + 4 :]
        if found := re.search(rb' lace:Signature="([^"]*)"', xml):
            yield "file", bytes(4) + datagram[8:12] + xml[: found.start(1)] + xml[found.end(1) :], base64.b64decode(found[1])
        extensions = {}
        while header:
            length = 4 if header[0] >= 128 else 4 * header[1]
            extensions[header[0]], header = header[:length], header[length:]
        if 100 in extensions:
            yield "roll", extensions[100], extensions[1][4:]


def signed_air_is_read_as_before_and_openssl_agrees():
    rng = random.Random(19)
    files = {f"é {number}": rng.randbytes(rng.randrange(5_000)) for number in range(30)}
    with published(files, 256) as (url, _, scratch):
        key, public = scratch / "key.pem", scratch / "public.pem"
        subprocess.run(["openssl", "genpkey", "-algorithm", "ed25519", "-out", key], check=True)
        subprocess.run(["openssl", "pkey", "-pubout", "-in", key, "-out", public], check=True)
        subprocess.run([BINARY, "register", "page", "64", "--content", public, "--server", url], check=True, env={})
        time.sleep(1)
        datagrams = captured(url, "--key", key)
        parts = [datagram for datagram in datagrams if not datagram.startswith(b"LACE")]
        assert received(parts, scratch, files) == files.keys()
        dissect(parts, scratch, "0")
        signed = {kind: rest for datagram in datagrams for kind, *rest in signatures(datagram)}
        assert signed.keys() == {"file", "page", "roll"}
        for kind, (body, signature) in signed.items():
            (scratch / "signature").write_bytes(signature)
            for label in signed:
                (scratch / "message").write_bytes(f"lacecast {label} 1\n".encode() + body)
                verify = ["openssl", "pkeyutl", "-verify", "-pubin", "-inkey", public, "-rawin"]
                verify += ["-in", scratch / "message", "-sigfile", scratch / "signature"]
                passes = subprocess.run(verify, capture_output=True, check=False).returncode == 0
                assert passes == (label == kind), f"a {kind}'s signature, as a {label}'s"
        say("flute-alc has all signed files, and openssl verifies a signature of each kind")


def the_default_sender_s_files_arrive():
    rng = random.Random(18)
    files = {f"a b/{size}": rng.randbytes(size) for size in [1, PART, 100_000, *range(20, 40)]}
    theirs = sender.Sender(1, sender.Oti.new_no_code(PART, 64), sender.Config())
    for name, content in files.items():
        theirs.add_object_from_buffer(content, "application/octet-stream", f"file:///{name}", None)
    theirs.publish()
    with (
        tempfile.TemporaryDirectory() as folder,
        running("receive", folder, "--udp", "127.0.0.1:0", "--json", "--duration", "3s") as ours,
        socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as link,
    ):
        port = next(int(found[1]) for line in ours.stderr if (found := re.search(r"listening on .*:(\d+)", line)))
        for packet in iter(theirs.read, None):
            link.sendto(bytes(packet), ("127.0.0.1", port))
            time.sleep(0.002)
        report = json.load(ours.stdout)
        assert report["ok"] and report["complete"] is None, report
        assert {name: Path(folder, name).read_bytes() for name in files} == files
    say(f"lacecast receive has all {len(files)} files from flute-alc's sender")


# flute-alc announces each file on standard output, and warns of each symbol that comes before its FDT.
logging.disable(logging.WARNING)
os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
every_start_has_every_file()
extras_shorten_the_wait()
gzip_is_inflated()
signed_air_is_read_as_before_and_openssl_agrees()
the_default_sender_s_files_arrive()
a_lossy_receiver_has_the_file()
