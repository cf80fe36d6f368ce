"""A relay on loopback that stands for the distance to Authlete."""

import asyncio
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

ROUND_TRIP = 0.1


class Relay:
    """Delays each direction by half a round trip, and a new connection by a whole one."""

    def __init__(self, target: int) -> None:
        self.target, self.port, self.connections = target, 0, 0

    @contextmanager
    def running(self) -> Iterator["Relay"]:
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            server = runner.run(asyncio.start_server(self.relay, "127.0.0.1", 0, backlog=1024))
            self.port, loop = server.sockets[0].getsockname()[1], runner.get_loop()
            thread = threading.Thread(target=loop.run_forever)
            thread.start()
            try:
                yield self
            finally:
                loop.call_soon_threadsafe(loop.stop)
                thread.join()
                server.close()

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.connections += 1
        with suppress(asyncio.CancelledError):
            # Loopback has accepted at once; this is TCP's handshake.
            await asyncio.sleep(ROUND_TRIP)
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
            await asyncio.gather(carry(reader, far_writer), carry(far_reader, writer))


async def carry(source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
    loop = asyncio.get_running_loop()
    with suppress(ConnectionError):
        while data := await source.read(65536):
            loop.call_later(ROUND_TRIP / 2, sink.write, data)
    loop.call_later(ROUND_TRIP / 2, sink.close)
