"""Publishes each page's content to the MQTT topic lacecast/NAME. Needs paho-mqtt 2.

    lacecast transmit | python3 to_mqtt.py 127.0.0.1 1883
"""

import base64
import json
import sys

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion


def topic(name: str) -> str:
    # A topic may not hold the wildcards + and #, so they are percent-encoded.
    return "lacecast/" + name.replace("%", "%25").replace("+", "%2B").replace("#", "%23")


client = Client(CallbackAPIVersion.VERSION2)
client.connect(sys.argv[1], int(sys.argv[2]))
client.loop_start()  # This thread also reconnects when the broker has been away.
for packet in map(json.loads, sys.stdin.buffer):
    content = base64.b64decode(packet["content_base64"])
    if content and "file" not in packet:
        # The schedule repeats each page, so a lost message needs no retry. A retained message
        # would stay on the broker after its page is retired.
        client.publish(topic(packet["page"]["name"]), content, qos=0, retain=False)
client.disconnect()
client.loop_stop()
