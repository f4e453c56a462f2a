"""A connection to an MQTT broker that mends itself. Only this module knows aiomqtt."""

import asyncio
import random
import secrets
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from math import inf
from typing import Self
from urllib.parse import unquote, urlsplit

import aiomqtt
import structlog

from gridhelm.models.errors import InputError

KEEPALIVE_S = 5
TIMEOUT_S = 5.0
CLOSE_WITHIN_S = 2.0
FIRST_RETRY_S, LAST_RETRY_S = 0.1, 2.0
MAX_IN_FLIGHT = 10
MAX_QUEUED = 1000

_VERSIONS = {"3.1.1": aiomqtt.ProtocolVersion.V311, "5": aiomqtt.ProtocolVersion.V5}
_REFUSED = 0x80  # and above, in the answer to a subscription

log = structlog.get_logger()


@dataclass(frozen=True)
class Broker:
    """A broker's address. Neither `str` nor `repr` shows the password."""

    host: str
    port: int = 1883
    version: str = "3.1.1"
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(cls, url: str) -> Self:
        """Read `[mqtt://][USER[:PASSWORD]@]HOST[:PORT][?version=5]`."""
        url = url.strip()
        try:
            parts = urlsplit(url if "://" in url else f"mqtt://{url}")
            host = (parts.hostname or "").encode("idna").decode()
        except ValueError:
            raise _bad_url("the host is not a name or an address") from None
        if parts.scheme not in ("mqtt", "tcp"):
            raise _bad_url("only the scheme mqtt:// is supported")
        if not host or " " in host or not host.isprintable():
            raise _bad_url("the host is missing or is not a name")
        if parts.path.strip("/") or parts.fragment:
            raise _bad_url("a broker has no path; in a password, write / as %2F and # as %23")
        try:
            port = 1883 if parts.port is None else parts.port
        except ValueError:
            port = 0
        if not port:
            raise _bad_url("the port must be a number from 1 to 65535")
        option, _, version = (parts.query or "version=3.1.1").partition("=")
        if option != "version" or version not in _VERSIONS:
            raise _bad_url("the only options are ?version=3.1.1 and ?version=5")
        username, password = (text and unquote(text) for text in (parts.username, parts.password))
        return cls(host, port, version, username, password)

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"mqtt://{host}:{self.port}"


def _bad_url(cause: str) -> InputError:
    # The URL is not quoted, since it may hold a password.
    return InputError.at("broker URL", f"{cause} (an example is mqtt://localhost:1883)")


@dataclass(frozen=True, slots=True)
class Incoming:
    """`retained` marks a leftover, which the broker had stored before we subscribed."""

    topic: str
    payload: bytes
    retained: bool


@dataclass(frozen=True, slots=True)
class Will:
    """What is retained on a topic once the link has ended, in whatever way."""

    topic: str
    payload: bytes


@dataclass(frozen=True, slots=True)
class _Outgoing:
    topic: str
    payload: bytes
    qos: int
    retain: bool
    expires_s: float


class Link:
    """Inside `async with`, it connects in the background and keeps reconnecting.

    `subscriptions` maps topic filters to their QoS. `on_message` is called on the event loop as
    each message is read, and must be quick. `on_connection` is told of each change of `connected`.
    """

    def __init__(
        self,
        broker: Broker,
        subscriptions: Mapping[str, int],
        on_message: Callable[[Incoming], None],
        *,
        will: Will | None = None,
        on_connection: Callable[[bool], None] = lambda connected: None,
    ) -> None:
        self.broker = broker
        self.connected = False
        self._subscriptions, self._will = subscriptions, will
        self._on_message, self._on_connection = on_message, on_connection
        # Unique, or two processes would throw each other off; the same on every reconnection,
        # or a half-open old connection would send its will after the new one's status.
        self._identifier = f"gridhelm{secrets.token_hex(6)}"
        # A message waits under its topic if a newer one replaces it, or else under a number.
        self._outbox: dict[str | int, _Outgoing] = {}
        self._send_again: dict[str | int, _Outgoing] = {}
        self._serial = count()
        self._wake, self._closing = asyncio.Event(), asyncio.Event()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._stay_connected())
        return self

    async def __aexit__(self, *exception: object) -> None:
        self._closing.set()
        self._wake.set()
        await asyncio.wait([self._task], timeout=CLOSE_WITHIN_S)
        self._task.cancel()
        await asyncio.wait([self._task], timeout=CLOSE_WITHIN_S)

    def publish(
        self,
        topic: str,
        payload: bytes,
        *,
        qos: int = 1,
        retain: bool = False,
        valid_for_s: float = inf,
        newest_only: bool = True,
    ) -> None:
        """Send a message as soon as possible, without waiting.

        While it waits, it is dropped after `valid_for_s`, and with `newest_only` it gives way to
        the next on its topic. Without, it is queued, and sent again until the broker confirms it.
        A retained message is sent again on every new connection, since a restarted broker may
        have lost it. That the broker took a message does not show that it passed it on: its
        access rules may drop it silently.
        """
        message = _Outgoing(topic, payload, qos, retain, time.monotonic() + valid_for_s)
        if retain:
            self._send_again[topic] = message
        self._outbox[topic if newest_only else next(self._serial)] = message
        if len(self._outbox) > MAX_QUEUED:
            self._outbox.pop(next((key for key in self._outbox if isinstance(key, int)), -1), None)
        self._wake.set()

    async def _stay_connected(self) -> None:
        delay_s, reported = FIRST_RETRY_S, ""
        while not self._closing.is_set():
            started_s = time.monotonic()
            try:
                await self._connect_and_serve()
            except* Exception as errors:
                cause = str(errors.exceptions[0])
                if self.connected or cause != reported:
                    log.warning("broker_unavailable", broker=str(self.broker), cause=cause)
                reported = cause
            if self.connected and time.monotonic() - started_s > LAST_RETRY_S:
                delay_s = FIRST_RETRY_S
            self._set_connected(False)
            with suppress(TimeoutError):
                async with asyncio.timeout(delay_s * random.uniform(0.5, 1.0)):
                    await self._closing.wait()
            delay_s = min(2 * delay_s, LAST_RETRY_S)

    async def _connect_and_serve(self) -> None:
        async with self._new_client() as client:
            try:
                async with asyncio.TaskGroup() as tasks:
                    watch = tasks.create_task(_until_lost(client))
                    await self._subscribe(client)
                    log.info("broker_connected", broker=str(self.broker))
                    self._outbox = self._send_again | self._outbox
                    self._set_connected(True)
                    await self._send_until_closed(client, tasks)
                    watch.cancel()
            finally:
                # Leaving the client says goodbye, even on an error, and so cancels the will.
                if will := self._will:
                    with suppress(aiomqtt.MqttError):
                        await client.publish(will.topic, will.payload, 1, True, timeout=1.0)

    def _new_client(self) -> aiomqtt.Client:
        """A reused client would send its unconfirmed, outdated messages after reconnecting."""
        broker, will, deliver = self.broker, self._will, self._deliver

        class Unqueued(asyncio.Queue[aiomqtt.Message]):
            """aiomqtt's own queue either grows without limit or drops the newest message."""

            def put_nowait(self, item: aiomqtt.Message) -> None:
                deliver(Incoming(item.topic.value, item.payload, bool(item.retain)))

        return aiomqtt.Client(
            broker.host,
            broker.port,
            username=broker.username,
            password=broker.password,
            identifier=self._identifier,
            protocol=_VERSIONS[broker.version],
            will=aiomqtt.Will(will.topic, will.payload, qos=1, retain=True) if will else None,
            queue_type=Unqueued,
            keepalive=KEEPALIVE_S,
            timeout=TIMEOUT_S,
            # Nagle's algorithm would add tens of milliseconds to each QoS 1 exchange.
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )

    async def _subscribe(self, client: aiomqtt.Client) -> None:
        for topic, qos in self._subscriptions.items():
            (answer,) = await client.subscribe(topic, qos)
            if (answer if isinstance(answer, int) else answer.value) >= _REFUSED:
                raise aiomqtt.MqttError(f"the broker refused the subscription to {topic}")

    async def _send_until_closed(self, client: aiomqtt.Client, tasks: asyncio.TaskGroup) -> None:
        window = asyncio.Semaphore(MAX_IN_FLIGHT)

        async def send(key: str | int, message: _Outgoing) -> None:
            if time.monotonic() < message.expires_s:
                await client.publish(message.topic, message.payload, message.qos, message.retain)
            if isinstance(key, int):
                del self._send_again[key]
            window.release()

        while self._outbox or not self._closing.is_set():
            if self._outbox:
                await window.acquire()
                key = next(iter(self._outbox))
                message = self._outbox.pop(key)
                if isinstance(key, int):
                    self._send_again[key] = message
                tasks.create_task(send(key, message))
            else:
                self._wake.clear()
                await self._wake.wait()

    def _deliver(self, message: Incoming) -> None:
        try:
            self._on_message(message)
        except Exception:
            # Raised into the client, it would drop the connection and hide where it came from.
            log.exception("message_handler_failed", topic=message.topic[:200])

    def _set_connected(self, connected: bool) -> None:
        if connected != self.connected:
            self.connected = connected
            self._on_connection(connected)


async def _until_lost(client: aiomqtt.Client) -> None:
    """No message comes this way, but the iterator raises when the connection breaks."""
    await anext(client.messages)
