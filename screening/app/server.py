"""The web server: it listens on this machine alone, and answers only the holder of its key."""

import secrets
import socket
from pathlib import Path

import uvicorn
from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from screening.app.routes import make_app
from screening.app.store import Store
from screening.errors import ScreeningError

HOST = "127.0.0.1"
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "img-src data:; media-src 'self'; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}
REFUSED = (
    "Open the whole address that `screening app` printed. It changes each time.\n"
    "`screening app` が表示したアドレス全体を開いてください。起動のたびに変わります。\n"
)


class LocalServer:
    """The page for one data folder. It is listening once made, and answers once `run` is called."""

    def __init__(self, data: Path, port: int = 0) -> None:
        self.store = Store(data)
        try:
            self.socket = socket.create_server((HOST, port))
        except OSError as error:
            self.store.close()
            cause = f"cannot be used ({error.strerror or error})"
            raise ScreeningError(f"--port {port}", cause, "Give another, or 0.") from error
        # asyncio leaves this out for a socket made so, and each answer would wait 40 ms.
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        host, key = f"{HOST}:{self.socket.getsockname()[1]}", secrets.token_urlsafe(24)
        self.address = f"http://{host}/?key={key}"
        self.store.announce(self.address)
        config = uvicorn.Config(
            guarded(make_app(self.store), host, key),
            access_log=False,  # it would hold the key
            log_level="warning",
            lifespan="off",
            ws="none",
            proxy_headers=False,
            timeout_graceful_shutdown=1,
        )
        self.uvicorn = uvicorn.Server(config)

    def run(self) -> None:
        try:
            self.uvicorn.run([self.socket])
        finally:
            self.store.close()


def guarded(app: ASGIApp, host: str, key: str) -> ASGIApp:
    """Wrap the app so that a request with another Host, Origin or key is refused unread.

    The Host check stops DNS rebinding. The key travels in each address and not in a cookie, since
    a browser would send a cookie to every other server on this machine too.
    """
    host = host.removesuffix(":80")  # as browsers write it

    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        request = Request(scope)
        allowed = (
            request.headers.get("host") == host
            and request.headers.get("origin") in (None, f"http://{host}")
            and secrets.compare_digest(request.query_params.get("key", "").encode(), key.encode())
        )
        answer = app if allowed else PlainTextResponse(REFUSED, 403)
        await answer(scope, receive, send_with_headers)

    return guard
