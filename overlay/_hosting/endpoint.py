"""What all the clients of one host share: its UDP ports, its pacer, and the queue for its turn."""

import socket

import trio

from overlay._hosting.loads import Arrivals
from overlay._hosting.turns import Turns
from probing._internal.transport import Pacer, Port


class Endpoint:
    def __init__(self, nursery: trio.Nursery) -> None:
        self.nursery = nursery
        self.pacer = Pacer()
        self.turns = Turns()
        self.arrivals = Arrivals()
        self.listening_ports: list[Port] = []
        self._dialling_ports: dict[int, Port] = {}
        self.sent_bytes = 0

    @property
    def received_bytes(self) -> int:
        return sum(port.received_bytes for port in (*self.listening_ports, *self._dialling_ports.values()))

    def listen(self, port: Port) -> None:
        self.listening_ports.append(port)
        self.nursery.start_soon(port.run)

    def dialling_port(self, family: socket.AddressFamily) -> Port:
        if family not in self._dialling_ports:
            self._dialling_ports[family] = port = Port(family)
            self.nursery.start_soon(port.run)
        return self._dialling_ports[family]

    async def aclose(self) -> None:
        """After the nursery has ended."""
        for port in (*self.listening_ports, *self._dialling_ports.values()):
            port.close()
        await self.pacer.aclose()
