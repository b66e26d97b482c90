"""The HTTP side: the page's files, its requests, and the socket."""

import asyncio
import contextlib
import json
import os
import secrets
import socket
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from aiohttp import web

from cqtdiff_jax.editor.commands import run_command
from cqtdiff_jax.editor.fields import FieldError, frame_of
from cqtdiff_jax.editor.guards import add_headers, guard
from cqtdiff_jax.editor.hearing import Hearing
from cqtdiff_jax.editor.session import Session
from cqtdiff_jax.editor.state import describe_recording, describe_state
from cqtdiff_jax.errors import InputError

_PAGE = Path(__file__).parent / "page"
# Not from `mimetypes`: on Windows it may call a script plain text, which browsers refuse to run.
_TYPES = {".html": "text/html", ".js": "text/javascript", ".css": "text/css", ".svg": "image/svg+xml"}
_WIDEST_PICTURE, _MOST_LANES = 4096, 8
_LONGEST_SOUND_SECONDS = 10

Query = Mapping[str, str]


def listen(port: int) -> socket.socket:
    """On loopback only. Port 0 takes a free one."""
    if port not in range(65536):
        raise InputError(f"the port must be from 0 to 65535, not {port}")
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot listen on port {port}: {cause}; choose another --port") from None


@contextlib.contextmanager
def serving(session: Session, listener: socket.socket) -> Iterator[str]:
    """Serve on a thread of its own, and yield the page's address."""
    token, loop = secrets.token_hex(16), asyncio.new_event_loop()
    runner = web.AppRunner(_application(session, token), access_log=None, shutdown_timeout=2)
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    def run(work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, loop).result()

    try:
        run(runner.setup())
        run(web.SockSite(runner, listener).start())
        yield f"http://127.0.0.1:{listener.getsockname()[1]}/{token}/"
    finally:
        run(runner.cleanup())
        run(loop.shutdown_default_executor())
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


def _application(session: Session, token: str) -> web.Application:
    def threaded(answer: Callable[[Session, Any], Any]) -> Callable[[web.Request], Awaitable[web.Response]]:
        async def handle(request: web.Request) -> web.Response:
            try:
                asked = await request.read() if request.method == "POST" else request.query
                result = await asyncio.to_thread(answer, session, asked)
            except FieldError as error:
                return web.json_response({"error": str(error), "field": error.field}, status=400)
            except (InputError, OSError) as error:
                return web.json_response({"error": str(error)}, status=400)
            return result if isinstance(result, web.Response) else web.json_response(result)

        return handle

    async def page(request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in files:
            raise web.HTTPNotFound
        return web.Response(body=files[name], content_type=_TYPES[Path(name).suffix], charset="utf-8")

    async def add_slash(request: web.Request) -> web.Response:
        raise web.HTTPFound(f"/{token}/")

    files = {path.name: path.read_bytes() for path in _PAGE.iterdir() if path.suffix in _TYPES}
    application = web.Application(middlewares=[guard(token)])
    application.on_response_prepare.append(add_headers)
    reads = {
        "recording": _recording,
        "state": _state,
        "picture": _picture,
        "sound": _sound,
        "labels": _labels,
        "frame": _frame,
    }
    application.add_routes(
        [
            *(web.get(f"/{token}/api/{name}", threaded(answer)) for name, answer in reads.items()),
            web.post(f"/{token}/api/do", threaded(run_command)),
            web.get(f"/{token}", add_slash),
            web.get(f"/{token}/", page),
            web.get(f"/{token}/{{name}}", page),
        ]
    )
    return application


def _recording(session: Session, query: Query) -> dict[str, Any]:
    return describe_recording(session)


def _state(session: Session, query: Query) -> dict[str, Any]:
    return describe_state(session, _number(query, "revision"), _number(query, "said"))


def _frame(session: Session, query: Query) -> dict[str, Any]:
    return {"frame": frame_of("clock", query.get("time", ""), session.document.project.recording)}


def _labels(session: Session, query: Query) -> web.Response:
    return web.Response(body=session.labels().encode(errors="replace"), content_type="text/plain")


def _picture(session: Session, query: Query) -> web.Response:
    """The peaks as 32-bit floats and then the spectra as bytes, with their shapes in a header."""
    channels = _channels(session, query)[:_MOST_LANES]
    width = _number(query, "width", 1, _WIDEST_PICTURE)
    span = _span(session, query, session.recording.frames)
    peaks, spectra, complete = session.picture(*span, width, channels, _hearing(query))
    shapes = dict(zip(("lanes", "columns", "rows"), spectra.shape, strict=True), pixels=peaks.shape[2])
    header = json.dumps({**shapes, "complete": complete, "peak": session.painter.peak})
    return web.Response(body=peaks.astype("<f4").tobytes() + spectra.tobytes(), headers={"X-Picture": header})


def _sound(session: Session, query: Query) -> web.Response:
    """32-bit floats, a channel after another. More than two channels are mixed to one."""
    span = _span(session, query, _LONGEST_SOUND_SECONDS * session.recording.sample_rate)
    sound = session.sound(*span, _hearing(query))[_channels(session, query)]
    return web.Response(body=(np.mean(sound, axis=0) if len(sound) > 2 else sound).astype("<f4").tobytes())


def _span(session: Session, query: Query, longest: int) -> tuple[int, int]:
    start = _number(query, "start", 0, session.recording.frames - 1)
    return start, _number(query, "stop", start + 1, min(start + longest, session.recording.frames))


def _channels(session: Session, query: Query) -> list[int]:
    count = session.recording.channels
    return [_number(query, "channel", 0, count - 1)] if "channel" in query else list(range(count))


def _hearing(query: Query) -> Hearing:
    if "gap" not in query:
        return None
    return _number(query, "gap"), None if query.get("take") == "original" else _number(query, "take")


def _number(query: Query, name: str, least: int = 0, most: int = 2**53) -> int:
    with contextlib.suppress(KeyError, ValueError):
        if least <= (number := int(query[name])) <= most:
            return number
    raise InputError(f"{name} must be a whole number from {least} to {most}")
