"""An OPC UA server with a vendor's limits, on asyncua's protocol stack. A benchmark runs it at full size.

Its nodes are a dictionary, because asyncua's address space could not take 10,000 changes a second.
"""

import itertools
from collections import Counter, defaultdict
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.common.utils import ServiceError


class LimitedServer:
    """`values` holds each node's first value by its name. The limits are told only if `states_limits`."""

    def __init__(self, port, values, per_call, per_subscription, per_session, states_limits=True):
        self.url = f"opc.tcp://127.0.0.1:{port}"
        self.limits = {"call": per_call, "subscription": per_subscription, "session": per_session}
        self.states_limits = states_limits
        self.refusals = Counter()
        self.priorities = {}
        """By subscription."""
        self.items = defaultdict(dict)
        """By node, its handle in each subscription."""
        then = datetime.now(UTC)
        self._reports = {
            name: ua.DataValue(ua.Variant(value), SourceTimestamp=then) for name, value in values.items()
        }
        self._ids = itertools.count(1)
        self._sizes = Counter()

    async def __aenter__(self):
        self.server = server = Server()
        await server.init()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        self.service = server.iserver.subscription_service
        self._create = self.service.create_subscription
        self.service.create_subscription = self._create_subscription
        self.service.create_monitored_items = self._create_monitored_items
        await self.state_limits(self.states_limits)
        await server.start()
        return self

    async def __aexit__(self, *_):
        await self.server.stop()

    async def state_limits(self, is_stated):
        for node, limit in (11714, "call"), (24104, "subscription"):
            stated = ua.Variant(self.limits[limit] if is_stated else 0, ua.VariantType.UInt32)
            await self.server.write_attribute_value(ua.NodeId(node), ua.DataValue(stated))

    def set(self, name, value, time_s):
        report = ua.DataValue(ua.Variant(value), SourceTimestamp=datetime.fromtimestamp(time_s, UTC))
        self._reports[name] = report
        for subscription, handle in self.items[name].items():
            self._notify(subscription, handle, report)

    def _notify(self, subscription, handle, report):
        if live := self.service.subscriptions.get(subscription):
            notification = ua.MonitoredItemNotification(handle, report)
            live._triggered_datachanges.setdefault(handle, []).append(notification)

    async def _create_subscription(self, parameters, callback, session_id, *more, **options):
        if (
            sum(each.session_id == session_id for each in self.service.subscriptions.values())
            >= self.limits["session"]
        ):
            raise ServiceError(ua.StatusCodes.BadTooManySubscriptions)
        made = await self._create(parameters, callback, session_id, *more, **options)
        self.priorities[made.SubscriptionId] = parameters.Priority
        return made

    async def _create_monitored_items(self, parameters):
        if len(parameters.ItemsToCreate) > self.limits["call"]:
            self.refusals["call"] += 1
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return [self._monitor(parameters.SubscriptionId, item) for item in parameters.ItemsToCreate]

    def _monitor(self, subscription, item):
        name = item.ItemToMonitor.NodeId.Identifier
        if name not in self._reports:
            return ua.MonitoredItemCreateResult(ua.StatusCode(ua.StatusCodes.BadNodeIdUnknown))
        if self._sizes[subscription] >= self.limits["subscription"]:
            self.refusals["subscription"] += 1
            return ua.MonitoredItemCreateResult(ua.StatusCode(ua.StatusCodes.BadTooManyMonitoredItems))
        self._sizes[subscription] += 1
        self.items[name][subscription] = item.RequestedParameters.ClientHandle
        self._notify(subscription, item.RequestedParameters.ClientHandle, self._reports[name])
        return ua.MonitoredItemCreateResult(MonitoredItemId=next(self._ids))
