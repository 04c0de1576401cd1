"""Fills .package/corpus/ with first inputs: the recorded air of each release, and sample playlists."""

import base64
import hashlib
from pathlib import Path

HERE = Path(__file__).resolve().parent
PLAYLISTS = [
    "#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:0\n#EXTINF:2.002,\na0.ts\n#EXTINF:1\n./b%20c.ts",
    '#EXT-X-PLAYLIST-TYPE:VOD\r\n#EXT-X-MAP:URI="init.mp4"\r\n#EXTINF:2,title\r\nhd/0.m4s',
    "#EXT-X-KEY:METHOD=NONE\n#EXT-X-GAP\n#EXTINF:2,\na.ts\n#EXT-X-DISCONTINUITY",
    '#EXT-X-KEY:METHOD=AES-128,URI="k",IV=0x1\n#EXT-X-MAP:URI="a",BYTERANGE="1@0"',
    "#EXT-X-STREAM-INF:BANDWIDTH=1\nhttps://example.org/../low.m3u8",
]
# As other senders write it: a URL, and FEC parameters that are left to the symbols.
FOREIGN_FDT = b"""<FDT-Instance FEC-OTI-FEC-Encoding-ID="0"><!-- a comment -->
<File TOI="1" Content-Location="file:///a%20b?c" Content-Length="900" Content-Encoding="gzip"/>
<File TOI="2" Content-Location="d&amp;e"/></FDT-Instance>"""


def save(target, data):
    folder = HERE / ".package/corpus" / target
    folder.mkdir(parents=True, exist_ok=True)
    (folder / hashlib.sha1(data).hexdigest()).write_bytes(data)


def framed(datagram):
    return len(datagram).to_bytes(2, "big") + datagram


for recording in HERE.parent.glob("release-*/air*.txt"):
    previous = b""
    for datagram in map(base64.b64decode, recording.read_text().split()):
        if datagram.startswith(b"LACE"):
            save("datagram", datagram)
            continue
        save("flute", previous + framed(datagram))
        previous = framed(datagram)
        header_and_id = 4 * datagram[2] + 4
        header, payload = datagram[:header_and_id], datagram[header_and_id:]
        save("roll", header)
        if b"<FDT-Instance" in payload:
            save("fdt", payload)
            save("fdt", FOREIGN_FDT + b"\xff" + header)

for body in PLAYLISTS:
    save("playlist", f"#EXTM3U\n{body}\n#EXT-X-ENDLIST\n".encode())
