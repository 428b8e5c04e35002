"""The three transports as a user meets them: a real broker where one is needed, and a client on it."""

import asyncio
import json
import os
import queue
import subprocess
import threading
import time
import uuid
from contextlib import suppress
from http.client import HTTPException
from importlib.util import find_spec
from pathlib import Path

import paho.mqtt.client as paho
import pytest
from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from servers import PATIENCE_S, free_port, listens, program, until

KINDS = "risk", "advice", "security", "ahead", "status", "rejected"
# Started as root, Mosquitto would change to a user who cannot read the test's folder.
AS_THIS_USER = "user root" if os.geteuid() == 0 else ""


def encoded(document):
    return document if isinstance(document, bytes) else json.dumps(document).encode()


class Client:
    """`send` returns once the event is acknowledged, and raises `OSError` if it may not be."""

    def __init__(self):
        self.inbox = queue.Queue()
        self.seen = []

    def receive(self, kind, subject="rts96", **wanted):
        """The next event of that type whose data has these values."""
        deadline = time.monotonic() + PATIENCE_S
        while True:
            self.seen.append(document := self.inbox.get(timeout=max(deadline - time.monotonic(), 0)))
            is_wanted = (document["type"], document["subject"]) == (f"gridrisk.{kind}", subject)
            if is_wanted and wanted.items() <= document["data"].items():
                return document


class Wire:
    _process = None
    _command = None

    def __init__(self):
        self._clients = []

    def start(self):
        if self._command:
            self._process = subprocess.Popen(
                self._command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            until(lambda: listens(self.port))

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()

    def close(self):
        while self._clients:
            self._clients.pop().close()
        self.stop()

    def _kept(self, client):
        self._clients.append(client)
        return client


class Http(Wire):
    name = "http"

    def __init__(self, folder):
        super().__init__()
        self.settings = {}

    def connect(self, daemon, listen=True):
        self.url = daemon.url
        return self._kept(HttpClient(daemon, listen))


class HttpClient(Client):
    def __init__(self, daemon, listen):
        super().__init__()
        self._daemon = daemon
        if listen:
            threading.Thread(target=self._listen, args=(daemon.open("stream"),), daemon=True).start()

    def _listen(self, response):
        with response, suppress(OSError, HTTPException):
            for line in response:
                if line.startswith(b"data: "):
                    self.inbox.put(json.loads(line[6:]))

    def send(self, document, attributes=None):
        headers = {f"ce-{name}": value for name, value in (attributes or {}).items()}
        try:
            status, answer = self._daemon.post(document, headers=headers)
        except HTTPException as error:
            raise OSError from error
        if status not in (202, 400):
            raise OSError(answer)

    def close(self):
        pass


class Mosquitto(Wire):
    name = "mqtt"

    def __init__(self, folder, more=""):
        super().__init__()
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.settings = {"MQTT__URL": self.url}
        (folder / "mosquitto.conf").write_text(
            f"{AS_THIS_USER}\nlog_dest none\nset_tcp_nodelay true\n"
            f"persistence true\npersistence_location {folder}/\nmax_queued_messages 0\n"
            f"per_listener_settings true\nlistener {self.port} 127.0.0.1\nallow_anonymous true\n{more}\n"
        )
        self._command = [program("mosquitto"), "-c", folder / "mosquitto.conf"]
        self.start()

    def connect(self, daemon=None, listen=True):
        if daemon:
            until(lambda: daemon.logged("mqtt connected"))
        return self.client(*[f"gridrisk/+/{kind}" for kind in KINDS if listen])

    def client(self, *topics):
        return self._kept(MqttClient(self.port, topics))


class MqttClient(Client):
    def __init__(self, port, topics):
        super().__init__()
        ready = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2, protocol=paho.MQTTv5)
        client.on_message = lambda _client, _data, message: self.inbox.put(
            json.loads(message.payload)
            | {"retained": bool(message.retain), "topic": message.topic}
            | {"content_type": getattr(message.properties, "ContentType", None)}
        )
        client.on_connect = lambda *_: client.subscribe([(t, 1) for t in topics]) if topics else ready.set()
        client.on_subscribe = lambda *_: ready.set()
        client.reconnect_delay_set(0.1, 0.5)
        client.connect("127.0.0.1", port)
        client.loop_start()
        assert ready.wait(PATIENCE_S)

    def send(self, document, attributes=None, retain=False):
        properties = Properties(PacketTypes.PUBLISH)
        for pair in (attributes or {}).items():
            properties.UserProperty = pair
        sent = self._client.publish("gridrisk/rts96/events", encoded(document), 1, retain, properties)
        try:
            sent.wait_for_publish(10)
            if not sent.is_published():
                raise TimeoutError
        except RuntimeError as error:
            raise OSError from error

    def send_without_waiting(self, text, qos=1):
        return self._client.publish("gridrisk/rts96/events", text, qos)

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()


class Kafka(Wire):
    """noida-db, which speaks Kafka's protocol, or the cluster that GRIDRISK_TEST_KAFKA names."""

    name = "kafka"
    partitions = 4

    def __init__(self, folder):
        super().__init__()
        self.servers = os.environ.get("GRIDRISK_TEST_KAFKA")
        self.prefix = "gridrisk"
        self.settings = {"KAFKA__PARTITIONS": self.partitions, "KAFKA__SESSION_TIMEOUT_S": 6}
        if self.servers:
            self.prefix = f"gridrisk-test-{uuid.uuid4()}"
            self.settings["KAFKA__GROUP_ID"] = self.prefix
            for kind in *KINDS, "events", "snapshots":
                self.settings[f"KAFKA__{kind.upper()}_TOPIC"] = f"{self.prefix}.{kind}"
        else:
            self.port = free_port()
            self.servers = f"127.0.0.1:{self.port}"
            # The package's wrapper would not pass a signal on.
            binary = Path(find_spec("noida_db").origin).with_name("noida-db")
            self._command = [binary, "start", "--only", "kafka", "--host", "127.0.0.1"]
            self._command += ["--kafka-port", str(self.port), "--data-dir", folder / "kafka"]
            self.start()
        self.url = f"kafka://{self.servers}"
        self.settings["KAFKA__BOOTSTRAP_SERVERS"] = self.servers

    def must_be_ours(self):
        if not self._command:
            pytest.skip("this test stops its broker, or stands in front of it")

    def connect(self, daemon=None, listen=True):
        return self._kept(KafkaClient(self, listen))

    async def create_topics(self, names):
        admin = AIOKafkaAdminClient(bootstrap_servers=self.servers)
        await admin.start()
        large = {"max.message.bytes": "9437184"}
        await admin.create_topics([NewTopic(name, self.partitions, 1, None, large) for name in names])
        await admin.close()


class MockKafka(Kafka):
    """librdkafka's mock cluster, a second implementation of the protocol. It makes topics only by itself."""

    def __init__(self, folder):
        from confluent_kafka import Producer

        Wire.__init__(self)
        self._cluster = Producer({"test.mock.num.brokers": 1, "log_level": 0})
        (broker,) = self._cluster.list_topics(timeout=PATIENCE_S).brokers.values()
        self.servers = f"{broker.host}:{broker.port}"
        self.prefix = "gridrisk"
        self.url = f"kafka://{self.servers}"
        self.settings = {"KAFKA__BOOTSTRAP_SERVERS": self.servers, "KAFKA__SESSION_TIMEOUT_S": 6}

    def stop(self):
        self._cluster = None

    async def create_topics(self, names):
        for name in names:
            self._cluster.list_topics(name, timeout=PATIENCE_S)


class KafkaClient(Client):
    def __init__(self, broker, listen):
        super().__init__()
        self._broker = broker
        self._loop = asyncio.new_event_loop()
        self._producer = None
        threading.Thread(target=self._loop.run_forever, daemon=True).start()
        self._run(broker.create_topics([f"{broker.prefix}.{kind}" for kind in (*KINDS, "events")]))
        self._listener = self._run(self._start_listening()) if listen else None

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(PATIENCE_S)

    async def _start_listening(self):
        async def listen():
            try:
                async for record in consumer:
                    self.inbox.put(json.loads(record.value) | {"key": record.key.decode()})
            finally:
                await consumer.stop()

        broker = self._broker
        consumer = AIOKafkaConsumer(
            bootstrap_servers=broker.servers, auto_offset_reset="earliest", fetch_max_wait_ms=50
        )
        await consumer.start()
        consumer.assign(
            [TopicPartition(f"{broker.prefix}.{kind}", n) for kind in KINDS for n in range(broker.partitions)]
        )
        return asyncio.create_task(listen())

    def send(self, document, attributes=None, key="rts96", partition=None):
        async def produce():
            if not self._producer:
                self._producer = AIOKafkaProducer(
                    bootstrap_servers=self._broker.servers, acks="all", max_request_size=9 * 2**20
                )
                await self._producer.start()
            topic = f"{self._broker.prefix}.events"
            await self._producer.send_and_wait(
                topic, encoded(document), key and key.encode(), partition, None, headers
            )

        headers = [(f"ce_{name}", value.encode()) for name, value in (attributes or {}).items()]
        try:
            self._run(asyncio.wait_for(produce(), 10))
        except (KafkaError, OSError) as error:
            self._run(self._stop_producing())
            raise OSError from error

    async def _stop_producing(self):
        producer, self._producer = self._producer, None
        with suppress(KafkaError, OSError):
            await asyncio.wait_for(producer.stop() if producer else asyncio.sleep(0), 2)

    def close(self):
        async def end():
            if self._listener:
                self._listener.cancel()
                await asyncio.wait([self._listener], timeout=2)
            await self._stop_producing()

        self._run(end())
        self._loop.call_soon_threadsafe(self._loop.stop)


WIRES = {wire.name: wire for wire in (Http, Mosquitto, Kafka)}
