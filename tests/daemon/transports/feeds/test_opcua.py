"""The OPC UA feed against asyncua's server on loopback, over a signed and encrypted channel."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest
from asyncua import Server, ua
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.uaprocessor import UaProcessor
from cryptography.x509.oid import ExtendedKeyUsageOID

from gridrisk import InputError
from gridrisk_adapters.feeds import opcua_session
from gridrisk_shared.config.loading import Layer, load
from servers import free_port
from support import ROOT

pytestmark = pytest.mark.slow

MAPPED = {"point_map": ROOT / "config" / "rts96-points.csv"}
START = datetime(2024, 1, 1, tzinfo=UTC)
READING_SERVICES = {"GetEndpoints", "CreateSession", "ActivateSession", "CloseSession", "CloseSecureChannel"}
READING_SERVICES |= {"Read", "CreateSubscription", "ModifySubscription", "CreateMonitoredItems", "Publish"}


class Ems:
    """A server with two nodes, which keeps its address space while it is stopped."""

    def __init__(self, folder):
        self.folder = folder
        self.url = f"opc.tcp://127.0.0.1:{free_port()}/ems"
        self.server = Server(user_manager=self)
        self.settings = {"url": self.url, "username": "me", "password": "s3cret"}
        self.settings |= {"cert_file": folder / "client.der", "key_file": folder / "client.pem"}
        self.settings["server_cert_file"] = folder / "server.der"

    def get_user(self, _server, username=None, password=None, certificate=None):
        return User(role=UserRole.User) if (username, password) == ("me", "s3cret") else None

    async def prepare(self):
        uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
        for name in "client", "server":
            files = self.folder / f"{name}.pem", self.folder / f"{name}.der"
            await cert_gen.setup_self_signed_certificate(*files, f"urn:{name}", "localhost", uses, {})
        server = self.server
        await server.init()
        await server.set_application_uri("urn:server")
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        await server.load_certificate(self.folder / "server.der")
        await server.load_private_key(self.folder / "server.pem")
        self.namespace = await server.register_namespace("urn:ems")
        await self.add("L23.Closed", True)

    async def add(self, name, value):
        await self.server.nodes.objects.add_variable(ua.NodeId(name, self.namespace), name, value)
        await self.set(name, value, 0)

    async def set(self, name, value, second, status=ua.StatusCodes.Good):
        report = ua.DataValue(ua.Variant(value), ua.StatusCode(status), START + timedelta(seconds=second))
        await self.server.write_attribute_value(ua.NodeId(name, self.namespace), report)


def state(daemon):
    applier = daemon.service.store.applier
    given = applier.scenario().given
    return given.loads.demand_mw[given.loads.ids.index("102")], applier.present.outages()


# One test, because the server takes seconds to build its address space.
async def test_a_subscription_from_end_to_end(open_transports, tmp_path, logged, monkeypatch):
    monkeypatch.setattr("gridrisk_daemon.transports.feeds.opcua._ASK_AGAIN_S", 0.1)
    monkeypatch.setitem(opcua_session._PUBLISHING_MS, "measurements", 20)
    services = set()
    process = UaProcessor._process_message

    async def recorded(processor, typeid, *arguments):
        services.add(ua.ObjectIdNames[typeid.Identifier].partition("Request")[0])
        return await process(processor, typeid, *arguments)

    monkeypatch.setattr(UaProcessor, "_process_message", recorded)
    ems = Ems(tmp_path)
    await ems.prepare()
    async with ems.server:
        for number, (wrong, cause) in enumerate(
            [({"server_cert_file": tmp_path / "client.der"}, "certificate"), ({"password": "no"}, "Denied")]
        ):
            refused = await open_transports(MAPPED, f"refused{number}", opcua=ems.settings | wrong)
            await refused.until(lambda cause=cause: cause in str(logged("opcua disconnected")))
            assert not refused.journal()
            await refused.stop()

        daemon = await open_transports(MAPPED, opcua=ems.settings)
        await daemon.until_version(1)
        assert logged("nodes refused")[0]["nodes"] == {"nsu=urn:ems;s=Adams.MW": "BadNodeIdUnknown"}
        await ems.add("Adams.MW", 90.0)
        await ems.set("Adams.MW", 99.0, 1)
        await daemon.until(lambda: state(daemon) == (99, []))
        await ems.set("Adams.MW", 0.0, 2, ua.StatusCodes.BadSensorFailure)
        await ems.set("L23.Closed", False, 3)
        await daemon.until(lambda: state(daemon)[1])
        assert state(daemon) == (99, ["branch:23"])
        assert daemon.service.health.reasons_not_ready() == ["starting"]

        # A source that stops keeps its last time, and so does one that comes back.
        doubts = daemon.service.store.applier.present.doubts
        for code in "UncertainInitialValue", "UncertainNoCommunicationLastUsableValue", "BadNoCommunication":
            await ems.set("Adams.MW", 0.0, 3, getattr(ua.StatusCodes, code))
            await ems.set("L23.Closed", True, 3, getattr(ua.StatusCodes, code))
            await daemon.until(lambda: doubts.unsure)
            assert state(daemon) == (99, ["branch:23"])
            await ems.set("L23.Closed", False, 3)
            await daemon.until(lambda: not doubts.unsure)
        # The latest notification is the present value, whatever its time.
        for is_closed, second in (True, 2), (False, 1):
            await ems.set("L23.Closed", is_closed, second)
            await daemon.until(lambda is_closed=is_closed: bool(state(daemon)[1]) != is_closed)
            assert not doubts.disputed
        version = daemon.service.store.applier.version

    await daemon.until(lambda: "opcua is not connected" in daemon.service.health.reasons_not_ready())
    await ems.set("Adams.MW", 101.0, 4)
    async with ems.server:
        await daemon.until(lambda: state(daemon)[0] == 101)
        assert daemon.service.store.applier.version == version + 1
        await daemon.kill()
        await ems.set("L23.Closed", True, 5)
        daemon = await open_transports(MAPPED, opcua=ems.settings)
        await daemon.until(lambda: state(daemon) == (101, []))
        await asyncio.sleep(0.1)
        assert daemon.service.store.applier.version == version + 2
        await daemon.stop()
    assert {"Publish", "CreateMonitoredItems"} <= services <= READING_SERVICES
    assert "s3cret" not in str(logged("opcua disconnected"))


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"url": "opc.tcp://me:s3cret@127.0.0.1:4840"}, "with the login in username and password"),
        ({"username": "me", "password": "s3cret"}, "only over an encrypted channel"),
        ({"cert_file": "client.pem"}, "both cert_file and server_cert_file"),
    ],
)
def test_settings_that_would_be_unsafe_are_refused(section, cause):
    with pytest.raises(InputError, match=cause) as error:
        load(Layer("test", {"opcua": section}))
    assert "s3cret" not in str(error.value)
