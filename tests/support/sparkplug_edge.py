"""An edge node made of pysparkplug alone, for the Python of its own environment.

Arguments: the broker's port, and JSON {device: {metric: value}}. Each device reports back what is
written to it. A JSON line [device, metric, value] on standard input changes a metric, and each
command is printed as a JSON line.
"""

import json
import sys
import threading
from datetime import datetime

import pysparkplug as sp

TYPES = {bool: sp.DataType.BOOLEAN, int: sp.DataType.INT16, float: sp.DataType.DOUBLE}
one_at_a_time = threading.Lock()


def metric(name, value):
    return sp.Metric(sp.get_current_timestamp(), name, TYPES[type(value)], value=value)


def obey(node, message):
    device, written = message.topic.device_id, {m.name: m.value for m in message.payload.metrics}
    line = {"device": device, "qos": int(message.qos), "retained": bool(message.retain), **written}
    print(json.dumps(line, default=datetime.timestamp), flush=True)
    own = node.devices[device].metrics
    with one_at_a_time:
        node.update_device(device, [metric(n, v) for n, v in written.items() if n in own])


def main(port, devices):
    node = sp.EdgeNode("ieee30", "rtu", [metric("Node Control/Rebirth", False)])
    for name, values in json.loads(devices).items():
        node.register(sp.Device(name, [metric(*entry) for entry in values.items()], obey))
    node.connect("127.0.0.1", port=int(port))
    for line in sys.stdin:
        device, name, value = json.loads(line)
        with one_at_a_time:
            node.update_device(device, [metric(name, value)])


if __name__ == "__main__":
    main(*sys.argv[1:])
