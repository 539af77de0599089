"""The coordinator's line to the agents."""

from tertia_shared import subjects
from tertia_shared.bus import Bus, encode
from tertia_shared.messages import Order, kind_of


class Link:
    """What is sent while the broker is away is dropped: it would come late, and is asked again anyway."""

    def __init__(self, bus: Bus) -> None:
        self.epoch = 0
        self._bus = bus

    @property
    def is_connected(self) -> bool:
        return self._bus.is_connected

    async def tell(self, agent: str, order: Order) -> int:
        """Returns the payload's size."""
        return await self._send(subjects.to_agent(agent, kind_of(order)), order)

    async def broadcast(self, order: Order) -> int:
        """Returns the payload's size."""
        return await self._send(subjects.to_pool(kind_of(order)), order)

    async def _send(self, subject: str, order: Order) -> int:
        if not self._bus.is_connected:
            return 0
        data = encode(order)
        await self._bus.publish(subject, data)
        return len(data)
