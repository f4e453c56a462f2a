import asyncio
from urllib.parse import urlsplit

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from structlog.testing import capture_logs

from gridhelm.controller.mqtt import MAX_QUEUED, Broker, Incoming, Link, Will
from gridhelm.models.errors import InputError
from gridhelm.simulators.broker import embedded_broker
from tests.support.brokers import Listener, Mosquitto, wait_until


async def until(condition):
    await asyncio.to_thread(wait_until, condition)


@pytest.mark.parametrize(
    ("url", "broker"),
    [
        ("localhost", Broker("localhost")),
        (" MQTT://Host:1884/ ", Broker("host", 1884)),
        ("tcp://[::1]:2?version=5", Broker("::1", 2, "5")),
        ("mqtt://me:p%2Fw@host", Broker("host", username="me", password="p/w")),
    ],
)
def test_broker_urls(url, broker):
    assert Broker.parse(url) == broker
    assert "p/w" not in f"{broker} {broker!r}"


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("", "host"),
        ("mqtt://[::1", "host"),
        ("mqtt://a..b", "host"),
        ("http://me:secret@host", "scheme"),
        ("mqtt://me:secret@host:70000", "port"),
        ("mqtt://me:secret", "port"),
        ("mqtt://me:secret/x@host", "%2F"),
        ("mqtt://host?version=4", "version=5"),
    ],
)
def test_a_bad_url_names_the_cause_and_no_password(url, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        Broker.parse(url)
    assert "secret" not in str(refusal.value)


@settings(derandomize=True, deadline=None)
@given(st.text("mqt:/@[]?#=.15 %\0é", max_size=20))
def test_any_text_is_a_broker_or_an_input_error(text):
    try:
        broker = Broker.parse(text)
    except InputError:
        return
    assert broker.host
    assert 0 < broker.port < 65536


def check_exchange(url):
    async def talk():
        heard, will = [], Will("gridhelm/a.b/status", b"off")
        async with Link(Broker.parse(url), {"gridhelm/a.b/+": 1}, heard.append, will=will) as link:
            link.publish("gridhelm/a.b/status", b"on", retain=True)
            for number in range(30):
                link.publish("gridhelm/a.b/alarms", b"%d" % number, newest_only=False)
            await until(lambda: len(heard) >= 32)
            return heard[:32]

    with Listener(urlsplit(url).port) as other:
        other.publish("gridhelm/a.b/old", b"leftover", retain=True).wait_for_publish()
        heard = asyncio.run(talk())
        wait_until(lambda: other.heard and other.heard[-1].payload == b"off")
    assert [message for message in heard if message.retained] == [
        Incoming("gridhelm/a.b/old", b"leftover", retained=True)
    ]
    assert [int(m.payload) for m in heard if m.topic.endswith("alarms")] == list(range(30))
    with Listener(urlsplit(url).port, "gridhelm/a.b/status") as late:
        assert wait_until(lambda: late.heard)[0].payload == b"off"


@pytest.mark.parametrize("version", ["3.1.1", "5"])
def test_an_exchange_on_mosquitto(mosquitto, version):
    check_exchange(f"{mosquitto.url}?version={version}")


def test_an_exchange_on_the_embedded_broker():
    with embedded_broker() as broker:
        check_exchange(broker.url)


def test_after_an_outage_only_the_newest_goes_out(mosquitto):
    async def talk():
        heard = []
        async with Link(Broker.parse(mosquitto.url), {"#": 1}, heard.append) as link:
            link.publish("status", b"on", retain=True)
            await until(lambda: heard)
            mosquitto.stop()
            link.publish("setpoints", b"in flight")
            await until(lambda: not link.connected)
            heard.clear()
            for number in range(5000):
                link.publish("setpoints", b"%d" % number)
                link.publish("alarms", b"%d" % number, newest_only=False)
            link.publish("expired", b"late", valid_for_s=0.0)
            link.publish("end", b"")
            mosquitto.start()
            await until(lambda: heard and heard[-1].topic == "end")
        return heard

    heard = asyncio.run(talk())
    alarms = [int(message.payload) for message in heard if message.topic == "alarms"]
    others = [(message.topic, message.payload) for message in heard if message.topic != "alarms"]
    assert others == [("status", b"on"), ("setpoints", b"4999"), ("end", b"")]
    assert MAX_QUEUED - 4 <= len(alarms) <= MAX_QUEUED
    assert alarms == list(range(5000 - len(alarms), 5000))


def test_a_failing_handler_keeps_the_connection(mosquitto):
    heard, changes = [], []

    def fail(message):
        heard.append(message)
        raise RuntimeError

    async def talk():
        broker = Broker.parse(mosquitto.url)
        async with Link(broker, {"#": 1}, fail, on_connection=changes.append) as link:
            link.publish("a", b"")
            link.publish("b", b"")
            await until(lambda: len(heard) == 2)
            assert changes == [True]

    asyncio.run(talk())


def test_a_refused_login_is_logged_without_the_password(tmp_path):
    async def talk(port, lines):
        async with Link(Broker.parse(f"me:secret@127.0.0.1:{port}"), {}, print) as link:
            await until(lambda: lines)
            assert not link.connected

    with Mosquitto(tmp_path, ["allow_anonymous false"]) as broker, capture_logs() as lines:
        asyncio.run(talk(broker.port, lines))
    assert "Not authorized" in lines[0]["cause"]
    assert "secret" not in str(lines)
