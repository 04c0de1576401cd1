"""Sends each page's content as one frame on its channel's CAN bus. Needs python-can.

    lacecast transmit | python3 to_can.py socketcan 1=can0 2=can1

A page's name starts with its CAN id, as in "0x123", "291" or "0x123 motor torque".
"""

import base64
import json
import sys
import warnings

import can


def can_frame(name: str, data: bytes) -> can.Message:
    """Raises ValueError unless the name starts with a CAN id and the data has at most 8 bytes."""
    can_id = int(name.partition(" ")[0], 0)
    return can.Message(arbitration_id=can_id, is_extended_id=can_id > 0x7FF, data=data, check=True)


interface = sys.argv[1]
devices = (argument.split("=", 1) for argument in sys.argv[2:])
buses = {int(channel): can.Bus(device, interface) for channel, device in devices}
for packet in map(json.loads, sys.stdin.buffer):
    channel, name = packet["channel"], packet["page"]["name"]
    content = base64.b64decode(packet["content_base64"])
    if channel not in buses:
        warnings.warn(f"channel {channel} is not sent: add {channel}=DEVICE")  # Shown once.
    elif content and "file" not in packet:
        try:
            # A bus that takes no frames must not hold up the other buses.
            buses[channel].send(can_frame(name, content), timeout=0)
        except ValueError as error:
            warnings.warn(f"{name} needs a CAN id as its name, and at most 8 bytes: {error}")
        except can.CanError as error:
            warnings.warn(f"channel {channel} dropped a frame: {error}")
for bus in buses.values():
    bus.shutdown()
