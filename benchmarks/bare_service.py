"""`evenvoice serve` with a bare echo in place of /v1/stream: the most that its stack could carry."""

from contextlib import suppress

from fastapi import APIRouter, WebSocket, WebSocketDisconnect

from evenvoice.cli.main import main
from evenvoice.server.protocols import stream

stream.router = APIRouter()


@stream.router.websocket("/v1/stream")
async def echo(socket: WebSocket) -> None:
    await socket.accept()
    with suppress(WebSocketDisconnect):
        while True:
            await socket.send_bytes(await socket.receive_bytes())


if __name__ == "__main__":
    main()
