"""The subscriptions of one OPC UA session, within the limits that its server sets.

Breakers have subscriptions of their own, with a higher priority and a shorter interval, and their readings
wait apart from the measurements.
"""

import asyncio
import itertools
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

from asyncua import ua
from asyncua.client.client import Client
from asyncua.ua import uaerrors
from asyncua.ua.attribute_ids import AttributeIds
from asyncua.ua.object_ids import ObjectIds
from asyncua.ua.status_codes import StatusCodes

from gridrisk_adapters.common.messages import BrokerError
from gridrisk_adapters.feeds.readings import TagReading

Kind = Literal["breakers", "measurements"]
NO_ROOM = "the server's limits leave no room for it"

_PUBLISHING_MS: dict[Kind, int] = {"breakers": 50, "measurements": 250}
_PRIORITY: dict[Kind, int] = {"breakers": 200, "measurements": 0}
_SAMPLING_MS = 50
_KEEP_ALIVE_MS = 10_000
_KEEP_ALIVES_MISSED = 3
_VALUES_QUEUED_PER_NODE = 16
_MOST_PER_CALL = 500
# A breaker's notification waits while one answer of the server is decoded, so those are kept short.
_MOST_PER_ANSWER = 1000
_MOST_WAITING = 200_000
_MOST_IN_BATCH = 10_000
_LIMITS = (
    ObjectIds.Server_ServerCapabilities_OperationLimits_MaxMonitoredItemsPerCall,
    ObjectIds.Server_ServerCapabilities_MaxMonitoredItemsPerSubscription,
)


@dataclass
class _Subscription:
    id: int
    kind: Kind
    room: float
    """How many more nodes it may take."""
    patience_s: float
    """It has died if it sends nothing for this long."""
    heard_s: float = field(default_factory=time.monotonic)
    sequence: int = 0
    """The number of its last message with values."""
    has_nodes: bool = False


class Session:
    """A session, as `opcua.connect` yields it.

    It uses the client's services and not its subscriptions, which hide a server's refusals of a whole call
    and spend several objects on each value.
    """

    def __init__(self, client: Client) -> None:
        self._client = client
        self._per_call = _MOST_PER_CALL
        self._per_subscription = math.inf
        self._subscriptions: dict[int, _Subscription] = {}
        self._may_add = True
        self._handles = itertools.count(1)
        self._tags: dict[int, tuple[str, Kind]] = {}
        """By the handle of its monitored item."""
        self._waiting: dict[Kind, list[TagReading]] = {kind: [] for kind in _PRIORITY}
        self._has_readings = {kind: asyncio.Event() for kind in _PRIORITY}
        self._loss: asyncio.Future[str] = asyncio.get_running_loop().create_future()

        async def notice_loss(_cause: Exception) -> None:
            self._lose("the OPC UA connection was lost")

        client.connection_lost_callback = notice_loss

    async def read_limits(self) -> None:
        """Read the limits that the server states. Any others show when it refuses."""
        stated = []
        for limit in _LIMITS:
            node = self._client.get_node(ua.NodeId(ua.Int32(limit)))
            report = await node.read_data_value(raise_on_bad_status=False)
            value = report.Value.Value if report.Value else None
            stated.append(value if isinstance(value, int) and value > 0 else math.inf)
        self._per_call = int(min(stated[0], _MOST_PER_CALL))
        self._per_subscription = stated[1]

    async def subscribe(self, tags: Iterable[str], kind: Kind) -> dict[str, str]:
        """Subscribe to the nodes that these tags name. Return the cause for each tag that was refused."""
        namespaces = await self._client.get_namespace_array()
        refused = {}
        left = []
        for tag in tags:
            try:
                left.append((tag, _node_id(tag, namespaces)))
            except ValueError as error:
                refused[tag] = str(error)
        while left and (subscription := await self._with_room(kind)):
            count = int(min(self._per_call, subscription.room, len(left)))
            try:
                statuses = await self._monitor(subscription, left[:count], kind)
            except (uaerrors.BadTooManyOperations, uaerrors.BadTooManyMonitoredItems) as error:
                if count > 1:
                    self._per_call = count // 2
                    continue
                statuses = [ua.StatusCode(ua.UInt32(error.code))]
            again = []
            for (tag, node_id), status in zip(left, statuses, strict=False):
                if status.value == StatusCodes.BadTooManyMonitoredItems:
                    again.append((tag, node_id))
                elif status.is_bad():
                    refused[tag] = status.name
            left[:count] = again
            if again:
                subscription.room = 0
                # If even a new subscription takes nothing, the limit is that of the session or the server.
                self._may_add &= subscription.has_nodes
        return refused | {tag: NO_ROOM for tag, _ in left}

    async def next_readings(self, kind: Kind) -> list[TagReading]:
        """Wait for values of one kind, and return those that have come. The first are the present values."""
        await self._has_readings[kind].wait()
        waiting = self._waiting[kind]
        readings = waiting[:_MOST_IN_BATCH]
        del waiting[:_MOST_IN_BATCH]
        if not waiting:
            self._has_readings[kind].clear()
        return readings

    async def until_lost(self) -> None:
        """Raise `BrokerError` once the connection or a subscription has ended, or values have been lost."""
        while not self._loss.done():
            await asyncio.wait([self._loss], timeout=_KEEP_ALIVE_MS / 1000)
            if any(
                time.monotonic() > each.heard_s + each.patience_s for each in self._subscriptions.values()
            ):
                self._lose("an OPC UA subscription has fallen silent")
        raise BrokerError(self._loss.result())

    async def _with_room(self, kind: Kind) -> _Subscription | None:
        """Return a subscription of that kind, or a new one, or else any other that has room."""
        with_room = [each for each in self._subscriptions.values() if each.room > 0]
        if own := next((each for each in with_room if each.kind == kind), None):
            return own
        if self._may_add:
            keep_alive = _KEEP_ALIVE_MS // _PUBLISHING_MS[kind]
            parameters = ua.CreateSubscriptionParameters(
                RequestedPublishingInterval=_PUBLISHING_MS[kind],
                RequestedLifetimeCount=ua.UInt32(10 * keep_alive),
                RequestedMaxKeepAliveCount=ua.UInt32(keep_alive),
                MaxNotificationsPerPublish=ua.UInt32(_MOST_PER_ANSWER),
                PublishingEnabled=True,
                Priority=ua.Byte(_PRIORITY[kind]),
            )
            try:
                made = await self._client.uaclient.create_subscription(parameters, self._take)
            except uaerrors.BadTooManySubscriptions:
                self._may_add = False
            else:
                keep_alive_s = made.RevisedPublishingInterval * made.RevisedMaxKeepAliveCount / 1000
                patience_s = _KEEP_ALIVES_MISSED * max(keep_alive_s, _KEEP_ALIVE_MS / 1000)
                new = _Subscription(made.SubscriptionId, kind, self._per_subscription, patience_s)
                self._subscriptions[new.id] = new
                return new
        return next(iter(with_room), None)

    async def _monitor(
        self, subscription: _Subscription, nodes: list[tuple[str, ua.NodeId]], kind: Kind
    ) -> list[ua.StatusCode]:
        """Ask for these nodes in one call, and return the server's answer for each."""
        parameters = ua.CreateMonitoredItemsParameters(
            SubscriptionId=ua.IntegerId(subscription.id), TimestampsToReturn=ua.TimestampsToReturn.Both
        )
        # A value may come before the answer does, so its handle is known first.
        handles = {next(self._handles): node for node in nodes}
        for handle, (tag, node_id) in handles.items():
            self._tags[handle] = tag, kind
            item = ua.MonitoredItemCreateRequest(
                ua.ReadValueId(node_id, AttributeIds.Value), ua.MonitoringMode.Reporting
            )
            item.RequestedParameters = ua.MonitoringParameters(
                ClientHandle=ua.IntegerId(handle),
                SamplingInterval=_SAMPLING_MS,
                QueueSize=ua.Counter(_VALUES_QUEUED_PER_NODE),
                DiscardOldest=True,
            )
            parameters.ItemsToCreate.append(item)
        statuses = [
            each.StatusCode for each in await self._client.uaclient.create_monitored_items(parameters)
        ]
        for handle, status in zip(handles, statuses, strict=True):
            if status.is_bad():
                del self._tags[handle]
            else:
                subscription.room -= 1
                subscription.has_nodes = True
        return statuses

    def _take(self, result: ua.PublishResult) -> None:
        message = result.NotificationMessage
        if subscription := self._subscriptions.get(result.SubscriptionId):
            subscription.heard_s = time.monotonic()
            if message.NotificationData:
                if subscription.sequence and message.SequenceNumber > subscription.sequence + 1:
                    self._lose("a message of an OPC UA subscription was lost")
                subscription.sequence = message.SequenceNumber
        for notification in message.NotificationData or ():
            if not isinstance(notification, ua.DataChangeNotification):
                self._lose("an OPC UA subscription has ended")
                continue
            for item in notification.MonitoredItems or ():
                if known := self._tags.get(item.ClientHandle):
                    tag, kind = known
                    self._waiting[kind].append(_reading(tag, item.Value))
                    self._has_readings[kind].set()
        if any(len(waiting) > _MOST_WAITING for waiting in self._waiting.values()):
            self._lose("OPC UA values have come faster than they can be taken")

    def _lose(self, cause: str) -> None:
        """End the session. A new one begins with the present values, and so none stays wrong."""
        if not self._loss.done():
            self._loss.set_result(cause)


def _node_id(tag: str, namespaces: list[str]) -> ua.NodeId:
    """Return a tag's node. A namespace's URI holds across a server's restarts, and its index may not."""
    if tag.startswith("nsu="):
        uri, _, identifier = tag.removeprefix("nsu=").partition(";")
        if uri not in namespaces:
            raise ValueError("the server has no such namespace")
        tag = f"ns={namespaces.index(uri)};{identifier}"
    try:
        return ua.NodeId.from_string(tag)
    except uaerrors.UaError as error:
        raise ValueError("it is not a node's ID") from error


def _reading(tag: str, report: ua.DataValue) -> TagReading:
    moment = report.SourceTimestamp or report.ServerTimestamp
    status = report.StatusCode or ua.StatusCode()
    quality = "bad" if status.is_bad() else "uncertain" if status.is_uncertain() else "good"
    # The name of a code that the library does not know might not begin with its severity.
    if status.is_uncertain():
        quality += f" ({status.name})"
    value = report.Value.Value if report.Value else None
    if not isinstance(value, bool | int | float | None):
        value = str(value)
    # A server that has no time for a value sends the year 1601.
    time_s = moment.timestamp() if moment and moment.timestamp() > 0 else None
    return TagReading(tag, value, time_s, quality)
