"""A report as a file: JSON for programs, CSV for a spreadsheet, or one HTML page for a client."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cqtdiff_jax.atomic import RECORDING_SUFFIXES, write_text
from cqtdiff_jax.errors import InputError
from cqtdiff_jax.files.ledger import Ledger
from cqtdiff_jax.files.report import FileOutcome
from cqtdiff_jax.tables import Table, escape_html, write_csv
from cqtdiff_jax.version import RELEASE

_HEADER = {"format": "cqtdiff-repair-report", "version": 1}
_LARGEST_BYTES = 1 << 30  # A larger file in the way is not read to see whether it is a report.
_COLUMNS = (
    *("row", "input", "output", "take", "status", "kind", "start", "end", "start_frame", "end_frame"),
    *("channels", "track", "low_hz", "high_hz", "confidence", "notes", "version", "release"),
)
_STYLE = """
body { font: 15px/1.4 system-ui, sans-serif; margin: 2em auto; padding: 0 1em; max-width: 75em; }
table { border-collapse: collapse; width: 100%; }
th, td { padding: 0.3em 0.7em; border-bottom: 1px solid #ccc; vertical-align: top; text-align: left; }
td { overflow-wrap: break-word; font-variant-numeric: tabular-nums; }
.scroll { overflow-x: auto; }
"""


class Report:
    """Only the report of a run with the same output and settings is replaced unasked."""

    def __init__(self, path: Path, settings: dict[str, Any], overwrite: bool) -> None:
        self._path, self._settings = path, settings
        if path.suffix.lower() in RECORDING_SUFFIXES and path.is_file():
            raise InputError(
                f"{path} is a recording, which is never replaced by a report; --report takes the next word "
                "as the report's name, so give it one, or put it after the inputs"
            )
        # A table may have been annotated since, so it is known by its record, and JSON by its content.
        ours = self._is_own_json() or Ledger(None, False).made(path, settings)
        self._ledger = Ledger(None, overwrite or ours)
        self._ledger.finished(path, settings, audio=False)

    def _is_own_json(self) -> bool:
        try:
            small = self._path.is_file() and self._path.stat().st_size < _LARGEST_BYTES
            earlier = json.loads(self._path.read_bytes()) if small else {}
            return earlier["format"] == _HEADER["format"] and earlier["settings"] == self._settings
        except (OSError, ValueError, KeyError, TypeError):
            return False

    def write(self, outcomes: Iterable[FileOutcome], left_out: Mapping[Path, str]) -> None:
        """`left_out` is what the input folders hold besides recordings, with the reasons."""
        files = [asdict(outcome) for outcome in sorted(outcomes, key=lambda o: (o.input, o.take or 0))]
        report = {**_HEADER, "release": RELEASE, "settings": self._settings, "files": files}
        if left_out:
            report["left_out"] = [{"input": str(file), "reason": left_out[file]} for file in sorted(left_out)]
        suffix = self._path.suffix.lower()
        with self._ledger.writing(self._path, self._settings, {}, audio=False) as path:
            if suffix == ".csv":
                write_csv(path, _COLUMNS, ([row.get(name) for name in _COLUMNS] for row in _rows(report)))
            elif suffix in (".html", ".htm"):
                write_text(path, _page(report))
            else:
                write_text(path, json.dumps(report, indent=1) + "\n")


def _rows(report: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A row for each file, and under it one for each of its gaps and each thing that it still has."""
    versions = {name: report[name] for name in ("version", "release")}
    for file in report["files"]:
        names = {name: file[name] for name in ("input", "output", "take")} | versions
        notes = " | ".join(filter(None, [file["error"], *file["warnings"]]))
        yield names | {"row": "file", "status": file["status"], "notes": notes}
        for gap in file["gaps"]:
            donors = ", ".join(_donor(donor) for donor in gap.get("donors", ()))
            remarks = {
                "doubtful": gap.get("doubtful"),
                "no donor": gap.get("unmatched"),
                f"donors at {donors}": donors,
            }
            result = {
                "status": "removed" if gap.get("removed") else "filled",
                "kind": gap.get("kind", "box" if "low_hz" in gap else ""),
                "notes": " | ".join(text for text, holds in remarks.items() if holds),
            }
            yield names | _spot(gap, "gap") | result
        for left in file["left"]:
            yield names | _spot(left, "left") | {"status": "left", "notes": left["message"]}
    for file in report.get("left_out", ()):
        row = {"row": "file", "input": file["input"], "status": "left out", "notes": file["reason"]}
        yield row | versions


def _spot(spot: dict[str, Any], row: str) -> dict[str, Any]:
    times = {name: round(spot[name], 6) for name in ("start", "end") if spot[name] is not None}
    return spot | times | {"row": row, "channels": " ".join(map(str, spot["channels"]))}


def _donor(donor: dict[str, Any]) -> str:
    return f"{donor['start']:.3f} s" + (f" of {donor['file']}" if donor["file"] else "")


def _page(report: dict[str, Any]) -> str:
    rows = list(_rows(report))

    def table(title: str, row_kind: str, columns: dict[str, str]) -> str:
        own = [row for row in rows if row["row"] == row_kind]
        used = [name for name in columns if any(row.get(name) not in (None, "") for row in own)]
        cells = [["" if row.get(name) is None else str(row[name]) for name in used] for row in own]
        return Table(title, [columns[name] for name in used], cells, len(used)).html() if own else ""

    spot = {"output": "File", "track": "Track", "kind": "Kind", "start": "Start (s)", "end": "End (s)"}
    spot |= {"channels": "Channels", "low_hz": "From (Hz)", "high_hz": "To (Hz)"}
    counts = Counter(row["status"] for row in rows if row["row"] == "file")
    settings = ", ".join(
        f"{name}: {value}" for name, value in report["settings"].items() if value is not None
    )
    parts = [
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="{report["format"]}" content="{report["version"]}">',
        f'<title>Repair report</title>\n<link rel="icon" href="data:,">\n<style>{_STYLE}</style>',
        "<h1>Repair report</h1>",
        f"<p>Files: {', '.join(f'{count} {status}' for status, count in counts.items()) or 'none'}.",
        "An incomplete file still has damage. A skipped one was repaired by an earlier run.</p>",
        table("Files", "file", {"input": "Input", "output": "Output", "status": "Status", "notes": "Notes"}),
        table("What is left", "left", spot | {"notes": "Notes"}),
        table("Gaps", "gap", spot | {"status": "Result", "confidence": "Confidence", "notes": "Notes"}),
        f"<p>Made by cqtdiff {RELEASE} with {escape_html(settings)}.</p>\n</html>\n",
    ]
    return "\n".join(filter(None, parts))
