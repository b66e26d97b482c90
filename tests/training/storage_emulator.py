"""One flat bucket behind the part of Google Cloud Storage's JSON API that gcsfs and TensorStore use.

It has objects, generations and their preconditions, and like a real one no folders to rename.
"""

import email
import fcntl
import itertools
import json
import os
import re
import socket
import struct
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

import fsspec

BUCKET = "bucket"
SET_INTERFACE_FLAGS, UP = 0x8914, 1


def start_in_isolation():
    """Bind an emulator and point both clients at it, in a network namespace that has only loopback.

    The clients are told who they are, so neither looks for credentials or a metadata server.
    """
    with socket.socket() as any_socket:
        assert len(Path("/proc/net/route").read_text().splitlines()) <= 1, "run this under unshare --net"
        fcntl.ioctl(any_socket, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP))
    emulator = Emulator()
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]
    os.environ.update(
        STORAGE_EMULATOR_HOST=emulator.url,
        FSSPEC_GCS_TOKEN="anon",
        GCSFS_EXPERIMENTAL_ZB_HNS_SUPPORT="false",
        TENSORSTORE_GCS_HTTP_URL=emulator.url,
        TENSORSTORE_GCS_BACKEND="gcs",
        GOOGLE_AUTH_TOKEN_FOR_TESTING="emulator",
        EPATH_USE_TF="0",
    )
    fsspec.config.set_conf_env(fsspec.config.conf)
    return emulator


class Emulator(ThreadingHTTPServer):
    request_queue_size = 256
    delay = 0.0  # seconds added to each request

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.objects, self.uploads = {}, {}
        self.generations, self.lock = itertools.count(1), threading.Lock()
        self.refuses = lambda method, name: None  # gives the HTTP status with which a request fails

    def handle_error(self, *_):
        """Clients are killed in the middle of requests."""


class Handler(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def answer(self):
        time.sleep(self.server.delay)
        url = urlsplit(self.path)
        self.query = dict(parse_qsl(url.query))
        body = self.rfile.read(size := int(self.headers.get("Content-Length", 0)))
        route = re.fullmatch(rf"(/upload|/download)?/storage/v1/b/{BUCKET}(?:/(o)?)?(?:/(.*))?", url.path)
        with self.server.lock:
            status, content, headers = (
                self.route(*route.groups(), body) if route and len(body) == size else failure(404)
            )
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(content)}).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def route(self, service, in_objects, name, body):
        if service == "/upload":
            return self.upload(body)
        if not name:
            return 200, self.listing() if in_objects else {"name": BUCKET, "kind": "storage#bucket"}, {}
        name, _, target = map(unquote, name.partition("/moveTo/o/"))
        if status := self.refusal(name) or (name not in self.server.objects and 404):
            return failure(status)
        generation, content = self.server.objects[name]
        if self.command == "DELETE":
            del self.server.objects[name]
            return 204, b"", {}
        if target:
            return self.store(target, self.server.objects.pop(name)[1])
        if self.query.get("alt") != "media":
            return 200, self.resource(name), {}
        headers = {"x-goog-generation": generation}
        if wanted := re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", "")):
            first, last = wanted.groups()
            part = (
                range(len(content))[int(first) : int(last) + 1 if last else None]
                if first
                else range(len(content))[-int(last) :]
            )
            headers["Content-Range"] = f"bytes {part.start}-{part.stop - 1}/{len(content)}"
            return (206, content[part.start : part.stop], headers) if part else failure(416)
        return 200, content, headers

    def refusal(self, name):
        generation = str(self.server.objects.get(name, (0,))[0])
        if self.query.get("ifGenerationMatch", generation) != generation:
            return 412
        if self.query.get("ifGenerationNotMatch") == generation != "0":
            return 304
        return self.server.refuses(self.command, name)

    def upload(self, body):
        if key := self.query.get("upload_id"):
            name, content = self.server.uploads[key]
            content += body
            if self.headers["Content-Range"].endswith("*"):
                return 308, b"", {"Range": f"bytes=0-{len(content) - 1}"}
            return self.store(name, bytes(content))
        if self.query["uploadType"] == "media":
            return self.store(self.query["name"], body)
        if self.query["uploadType"] == "multipart":
            head = f"Content-Type: {self.headers['Content-Type']}\n\n".encode()
            description, content = (
                part.get_payload(decode=True) for part in email.message_from_bytes(head + body).get_payload()
            )
            return self.store(json.loads(description)["name"], content)
        key = str(next(self.server.generations))
        self.server.uploads[key] = self.query.get("name") or json.loads(body)["name"], bytearray()
        return 200, b"", {"Location": f"{self.server.url}/upload/storage/v1/b/{BUCKET}/o?upload_id={key}"}

    def store(self, name, content):
        if status := self.refusal(name):
            return failure(status)
        self.server.objects[name] = next(self.server.generations), content
        return 200, self.resource(name), {}

    def resource(self, name):
        generation, content = self.server.objects[name]
        return {"bucket": BUCKET, "name": name, "size": str(len(content)), "generation": str(generation)}

    def listing(self):
        prefix, items, folders = self.query.get("prefix", ""), [], set()
        start, stop = self.query.get("startOffset", ""), self.query.get("endOffset", "\U0010ffff")
        for name in sorted(self.server.objects):
            if name.startswith(prefix) and start <= name < stop:
                head, slash, _ = name.removeprefix(prefix).partition("/")
                if slash and "delimiter" in self.query:
                    folders.add(f"{prefix}{head}/")
                else:
                    items.append(self.resource(name))
        return {"kind": "storage#objects", "items": items, "prefixes": sorted(folders)}


def failure(status):
    message = {403: "Forbidden", 404: "Not Found"}.get(status, "refused")
    return status, b"" if status == 304 else {"error": {"code": status, "message": message}}, {}
