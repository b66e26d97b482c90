"""The guards and bad requests, against a server that each test starts."""

import http.client
import json
import re
import sys
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from cqtdiff_jax.cli.main import main
from cqtdiff_jax.editor import server


@pytest.fixture
def served(edit):
    """The session, and ask(path, body, **headers), in which "{token}" and "{port}" are filled in."""
    with edit() as session, server.listen(0) as listener, server.serving(session, listener) as address:
        assert listener.getsockname()[0] == "127.0.0.1"
        url = urlsplit(address)

        def ask(path, body=None, **headers):
            values = {"token": url.path.strip("/"), "port": url.port}
            headers = {name: value.format(**values) for name, value in headers.items()}
            connection = http.client.HTTPConnection(url.hostname, url.port)
            connection.request("POST" if body else "GET", path.format(**values), body, headers)
            response = connection.getresponse()
            response.text = response.read().decode(errors="replace")
            connection.close()
            return response

        yield session, ask


def test_only_the_token_with_our_host_and_origin_gets_in(served):
    session, ask = served
    delete = json.dumps({"do": "delete", "id": 0})
    for path in ("/", "/main.js", "/api/recording", "/0123/api/recording", "/{token}0/", "/%C3%A9/"):
        assert ask(path).status == 403
    assert ask("/api/do", delete).status == 403
    for headers in (
        {"Host": "example.test:{port}"},
        {"Host": "localhost.example.test"},
        {"Host": "example.test:{port}", "Origin": "http://example.test:{port}"},
        {"Origin": "http://example.test"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
    ):
        assert ask("/{token}/", **headers).status == ask("/{token}/api/do", delete, **headers).status == 403
    assert list(session.document.project.gaps) == [0, 1]

    assert ask("/{token}").status == 302
    assert "default-src 'self'" in ask("/{token}/").headers["Content-Security-Policy"]
    # As through a tunnel that ends on another port.
    assert ask("/{token}/api/do", delete, Host="localhost:9000", Origin="http://localhost:9000").status == 200
    assert list(session.document.project.gaps) == [1]


def test_no_file_but_the_pages_own_is_served(served):
    _, ask = served
    for name in ("server.py", "../server.py", "..%2Fserver.py", "take.wav"):
        assert ask("/{token}/" + name).status == 404


def test_a_bad_request_gets_a_reason_and_changes_nothing(served):
    session, ask = served
    before = session.document.path.read_bytes()
    put = {"do": "put", "start": 10, "stop": 20}
    for command in (
        [],
        {"do": "format"},
        {**put, "stop": 10},
        {**put, "stop": 48_001},
        {**put, "start": 1.5},
        {**put, "channel": 2},
        {**put, "label": []},
        {**put, "band": [300, 200]},
        {**put, "band": [0, float("nan")]},
        {**put, "id": 7},
        {"do": "delete", "id": [0]},
        {"do": "keep", "id": 0, "take": 0},
        {"do": "repair", "id": 0, "method": "magic"},
        {"do": "detect", "find": "ghosts"},
        {"do": "detect", "find": "clicks", "sensitivity": 11},
        {"do": "type", "id": 0, "texts": {"start": 1}},
        {"do": "type", "id": 9, "texts": {}},
        {"do": "restore", "id": None},
    ):
        response = ask("/{token}/api/do", json.dumps(command))
        assert response.status == 400 and json.loads(response.text)["error"], command
    for query in ("picture?start=0&stop=9&width=99999", "sound?start=5&stop=5", "sound?start=x", "state"):
        assert ask("/{token}/api/" + query).status == 400
    assert session.document.path.read_bytes() == before


def test_the_page_never_turns_text_into_markup_and_needs_no_network():
    for path in (Path(server.__file__).parent / "page").iterdir():
        text = path.read_text(encoding="utf-8").replace("http://www.w3.org/2000/svg", "")
        assert not re.search(r"(inner|outer|Adjacent)HTML|document\.write|https?://", text), path


def test_a_port_in_use_is_named(take, capsys):
    with server.listen(0) as listener:
        port = listener.getsockname()[1]
        assert main(["edit", str(take), "--port", str(port)]) == 1
    assert f"cannot listen on port {port}" in capsys.readouterr().err


def test_without_the_extra_the_message_says_how_to_get_it(take, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert main(["edit", str(take)]) == 1
    assert 'pip install ".[edit]"' in capsys.readouterr().err
