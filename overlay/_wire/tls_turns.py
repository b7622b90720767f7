"""TLS handshakes that leave the event loop free between their steps.

A step takes up to 3 ms of signing and checking. When many peers answer at once, trio would run all of their
steps before anything else.
"""

import trio


async def shake_hands(stream: trio.SSLStream[trio.SocketStream], turn: trio.Lock) -> None:
    """Of the handshakes that share `turn`, one computes in each pass of the loop. None waits for another's peer."""
    transport = stream.transport_stream
    stream.transport_stream = _InTurn(transport, turn)  # type: ignore[assignment]
    try:
        await _wait(turn)
        await stream.do_handshake()
    finally:
        stream.transport_stream = transport


async def _wait(turn: trio.Lock) -> None:
    async with turn:
        await trio.lowlevel.checkpoint()


class _InTurn:
    def __init__(self, transport: trio.SocketStream, turn: trio.Lock) -> None:
        self._transport = transport
        self._turn = turn
        self.send_all = transport.send_all

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        data = await self._transport.receive_some(max_bytes)
        await _wait(self._turn)
        return data
