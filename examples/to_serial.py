"""Writes each packet's content to its channel's serial port, as one KISS frame. Needs pyserial.

    lacecast transmit | python3 to_serial.py 9600 1=/dev/ttyUSB0 2=/dev/ttyUSB1
"""

import base64
import json
import sys
import warnings

import serial

FEND, FESC, TFEND, TFESC, DATA_FRAME = b"\xc0", b"\xdb", b"\xdc", b"\xdd", b"\x00"


def kiss_frame(data: bytes) -> bytes:
    # FESC is escaped first, or the escapes of FEND would be escaped again.
    escaped = data.replace(FESC, FESC + TFESC).replace(FEND, FESC + TFEND)
    return FEND + DATA_FRAME + escaped + FEND


baud_rate = int(sys.argv[1])
devices = (argument.split("=", 1) for argument in sys.argv[2:])
ports = {int(channel): serial.Serial(device, baud_rate) for channel, device in devices}
for packet in map(json.loads, sys.stdin.buffer):
    channel, content = packet["channel"], base64.b64decode(packet["content_base64"])
    if channel not in ports:
        warnings.warn(f"channel {channel} is not sent: add {channel}=DEVICE")  # Shown once.
    elif content:
        ports[channel].write(kiss_frame(content))
