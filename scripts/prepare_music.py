"""Fetch and prepare the music that a bundled model is trained on.

    python scripts/prepare_music.py OUT [--model small|piano] [--debs FOLDER]

Needs Debian 12 (apt-get, dpkg-deb), fluidsynth and the `dev` extra. Writes mono WAV files to OUT/train/KIND
and OUT/validation/KIND, and OUT/CREDITS.csv. A second run continues where the first stopped.
"""

import argparse
import csv
import functools
import io
import re
import shutil
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import av
import mido
import numpy as np
import soundfile
import soxr
from jaxtyping import Float
from music import piano, scores
from music.packages import Credit, Package
from music.rendering import SAMPLE_RATE, render
from music.tracks import CreditedTrack

from cqtdiff_jax.atomic import atomic_path, write_text
from cqtdiff_jax.progress import Progress

VALIDATION_SHARE = 0.06
SOUNDFONT = "musescore-general-soundfont-lossless"
# Grieg's "Morning" is the demo. A fast version would put one piece in both splits. The others are no music.
LEFT_OUT = re.compile(r"Peer Gynt|data/music/.*(?i:fast)|wind_ambient|3d_printer|silence/|beep|tone|monkeys")


class Files(NamedTuple):
    kind: str
    package: str
    installed: str  # a folder in the binary package
    upstream: str  # the same folder as the copyright file names it
    pattern: str
    join: int = 1  # this many short clips make one track
    most: int | None = None  # tracks


_0AD = "usr/share/games/0ad/mods/public"
_ASTERISK = "usr/share/asterisk/sounds"
SOURCES = [
    Files("games", "0ad-data", f"{_0AD}/audio", "binaries/data/mods/public/audio", "music/*.ogg"),
    Files("games", "unknown-horizons", "usr/share/unknown-horizons", "", "content/audio/music/**/*.ogg"),
    Files("games", "flare-game", "usr/share/games/flare", "", "**/music/*.ogg"),
    Files("games", "megaglest-data", "usr/share/games/megaglest", "", "**/music/*.ogg"),
    Files("games", "hyperrogue-music", "usr/share/hyperrogue", "", "music/*.ogg"),
    Files("games", "freecol", "usr/share/games/freecol", "data", "**/music/**/*.ogg"),
    Files("bands", "singularity-music", "usr/share/games/singularity", "", "**/*.ogg"),
    Files("bands", "fretsonfire-songs-muldjord", "usr/share/games/fretsonfire", "", "**/song.ogg"),
    Files("bands", "supertuxkart-data", "usr/share/games/supertuxkart", "", "data/music/*.ogg"),
    Files("samples", "sonic-pi-samples", "usr/share/sonic-pi", "etc", "samples/loop_*.flac"),
    Files("samples", "sonic-pi-samples", "usr/share/sonic-pi", "etc", "samples/guit_*.flac"),
    Files("samples", "sonic-pi-samples", "usr/share/sonic-pi", "etc", "samples/perc_bell*.flac"),
    Files("voice", "0ad-data", f"{_0AD}/audio", "binaries/data/mods/public/audio", "voice/*/civ/*.ogg", 40),
    Files("voice", "gcin-voice", "usr/share/gcin-voice", "", "**/5.ogg", 100, 6),
    Files("voice", "asterisk-core-sounds-en-g722", _ASTERISK, "", "*/*.g722", 15, 6),
    Files("speech", "asterisk-core-sounds-fr-g722", _ASTERISK, "fr-", "*/*.g722", 15, 6),
    Files("speech", "asterisk-core-sounds-it-g722", _ASTERISK, "it-", "*/*.g722", 15, 6),
    Files("speech", "asterisk-core-sounds-ru-g722", _ASTERISK, "ru-", "*/*.g722", 15, 6),
]


def decode(path: Path) -> Float[np.ndarray, " frames"]:
    if path.suffix == ".g722":
        with av.open(str(path), format="g722") as file:
            pieces = [frame.to_ndarray().T.astype(np.float64) for frame in file.decode(audio=0)]
        audio, rate = np.concatenate(pieces) / 32768, 16000
    else:
        audio, rate = soundfile.read(path, dtype="float32", always_2d=True)
    mono = audio @ np.full(audio.shape[1], 1 / audio.shape[1], audio.dtype)
    return mono if rate == SAMPLE_RATE else soxr.resample(mono, rate, SAMPLE_RATE)


def decode_joined(paths: list[Path]) -> Float[np.ndarray, " frames"]:
    return np.concatenate([decode(path) for path in paths])


def recorded_tracks(source: Files, package: Package) -> Iterator[CreditedTrack]:
    folder = package.root / source.installed
    by_credit: dict[Credit, list[Path]] = {}
    for path in sorted(folder.glob(source.pattern)):
        name = path.relative_to(folder)
        credit = package.credit(Path(source.upstream, name).as_posix())
        if not credit.allows_training:
            print(f"left out {package.name}/{name}: its licence is {credit.licence}", file=sys.stderr)
        elif not LEFT_OUT.search(name.as_posix()):
            by_credit.setdefault(credit, []).append(path)
    for credit, paths in by_credit.items():
        for start in range(0, len(paths), source.join)[: source.most]:
            first = paths[start]
            title = first.parent.name if first.stem == "song" else first.stem
            name_of_track = f"{package.name}-{title if source.join == 1 else f'clips-{start:04}'}"
            make = functools.partial(decode_joined, paths[start : start + source.join])
            yield CreditedTrack(
                source.kind, re.sub(r"[^\w-]+", "_", name_of_track), package.name, credit, make
            )


def rendered_tracks(soundfont: Path, pianobooster: Package) -> Iterator[CreditedTrack]:
    def play(name: str, score: Path | tuple[str, ...]) -> Float[np.ndarray, " frames"]:
        rng = np.random.default_rng(zlib.crc32(name.encode()))
        midi = mido.MidiFile(score, clip=True) if isinstance(score, Path) else scores.compose(score, rng)
        return render(midi, soundfont, rng)

    pieces: list[tuple[str, str, tuple[str, ...], int]] = [("piano", "piano", ("piano",), 22)]
    pieces += [("solo", name, (name,), 2) for name in scores.INSTRUMENTS if name != "piano"]
    pieces += [("chamber", name, players, 4) for name, players in scores.ENSEMBLES.items()]
    credit = Credit("generated score; MuseScore General soundfont by S. Christian Collins and others", "MIT")
    for kind, title, players, count in pieces:
        for name in (f"generated-{title}-{kind}-{number}" for number in range(count)):
            yield CreditedTrack(kind, name, SOUNDFONT, credit, functools.partial(play, name, players))

    music = "usr/share/games/pianobooster/music"
    pianobooster.unzip(f"{music}/BoosterMusicBooks.zip", ("",))
    for path in sorted((pianobooster.root / music).glob("*/Booster Music/*.mid")):
        credit, name = pianobooster.credit(f"music/{path.name}"), f"pianobooster-{path.stem}"
        if credit.allows_training:
            yield CreditedTrack(
                "chamber", name, pianobooster.name, credit, functools.partial(play, name, path)
            )


def held_out(tracks: list[CreditedTrack]) -> set[str]:
    """The names of a fixed share of each kind's tracks, at least two."""
    names: set[str] = set()
    for kind in {track.kind for track in tracks}:
        shuffled = sorted((t.name for t in tracks if t.kind == kind), key=lambda n: zlib.crc32(n.encode()))
        names.update(shuffled[: max(2, round(VALIDATION_SHARE * len(shuffled)))])
    return names


def mixed_tracks(fetch: Callable[[str], Package]) -> list[CreditedTrack]:
    """The music and speech of `small`."""
    fetch("0ad-data").unzip(f"{_0AD}/public.zip", ("audio/music/", "audio/voice/"))
    tracks = [track for source in SOURCES for track in recorded_tracks(source, fetch(source.package))]
    tracks += rendered_tracks(fetch(SOUNDFONT).soundfont(), fetch("pianobooster"))
    return [track._replace(make=functools.partial(at_full_scale, track.make)) for track in tracks]


def at_full_scale(make: Callable[[], Float[np.ndarray, " frames"]]) -> Float[np.ndarray, " frames"]:
    audio = make()
    return audio * (0.9 / np.abs(audio).max())


# For each model: its tracks, and their files' rate and sample format.
COLLECTIONS: dict[str, tuple[Callable[[Callable[[str], Package]], Iterable[CreditedTrack]], int, str]] = {
    "small": (mixed_tracks, SAMPLE_RATE, "PCM_16"),
    "piano": (piano.piano_tracks, piano.SAMPLE_RATE, "FLOAT"),
}


def prepare(out: Path, debs: Path, model: str = "small") -> None:
    collect, sample_rate, subtype = COLLECTIONS[model]
    tracks = list(collect(functools.partial(Package.fetch, debs=debs, sources=out / "sources")))
    validation = held_out(tracks)

    table = io.StringIO()
    credits = csv.writer(table, lineterminator="\n")
    credits.writerow(["track", "package", "author", "licence", "seconds", "split"])
    with Progress("preparing", len(tracks), "tracks") as progress:
        for track in tracks:
            split = "validation" if track.name in validation else "train"
            path = out / split / track.kind / f"{track.name}.wav"
            if not path.exists():
                audio = track.make()
                with atomic_path(path, audio=True) as partial:
                    soundfile.write(partial, audio, sample_rate, subtype, format="WAV")
            seconds = f"{soundfile.info(path).duration:.1f}"
            credits.writerow([f"{track.kind}/{track.name}", track.package, *track.credit, seconds, split])
            progress.advance()
    write_text(out / "CREDITS.csv", table.getvalue())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("out", type=Path, metavar="OUT")
    parser.add_argument("--model", choices=COLLECTIONS, default="small", help="whose music (default: small)")
    parser.add_argument("--debs", type=Path, help="where .deb files are kept and reused (default: OUT/debs)")
    args = parser.parse_args()
    if missing := [tool for tool in ("apt-get", "dpkg-deb", "fluidsynth") if not shutil.which(tool)]:
        sys.exit(f"{', '.join(missing)} not found; run this on Debian, after `apt-get install fluidsynth`")
    prepare(args.out, args.debs or args.out / "debs", args.model)
