"""Time `cqtdiff edit` as a user meets it, through Chromium, and measure its memory.

    python scripts/benchmarks/benchmark_editor.py --minutes 5 60

The recording is 16-bit stereo at 44.1 kHz: the bundled excerpt over and over at changing speeds, with ten
dropouts of 100 ms. It needs the `dev` extra, Chromium, and a machine that is otherwise idle.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import soundfile
from playwright.sync_api import Browser, Page, sync_playwright

from cqtdiff_jax.audio import read_audio, resample
from cqtdiff_jax.files.demo import EXCERPT

DROPOUTS, DROPOUT_SECONDS, SPEEDS = 10, 0.1, 12
CLOSEST_FRAMES = 24
FLAGS = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
FLAGS += " --disable-component-update --disable-sync"
DRAWN = "#timeline[aria-busy=false]"

# Presses a key, and gives the milliseconds until the page has drawn its result, which `selector` then finds.
TIMED_KEY = """async ([key, selector]) => {
  const began = performance.now();
  document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
  do await new Promise(requestAnimationFrame);
  while (!document.querySelector(selector) || !document.querySelector("#timeline[aria-busy=false]"));
  return performance.now() - began;
}"""


def write_recording(path: Path, minutes: float) -> None:
    excerpt, rate = read_audio(EXCERPT)
    versions = [resample(excerpt, rate, rate * 2 ** (n / 24)) for n in range(SPEEDS)]
    random, frames = np.random.default_rng(0), round(60 * minutes * rate)
    due = [frames * n // (DROPOUTS + 1) for n in range(1, DROPOUTS + 1)]
    with soundfile.SoundFile(path, "w", rate, 2, None if path.suffix == ".mp3" else "PCM_16") as file:
        written = 0
        while written < frames:
            piece = versions[random.integers(SPEEDS)][: frames - written] * random.uniform(0.5, 1)
            if due and written >= due[0]:
                due.pop(0)
                piece[2 * rate : round((2 + DROPOUT_SECONDS) * rate)] = 0
            file.write(piece)
            written += len(piece)


def watch_memory(server: psutil.Process, peaks: dict[str, float], done: threading.Event) -> None:
    """The page's figure is the resident size of Chromium's largest renderer, shared libraries included."""
    while not done.wait(0.2):
        for process in psutil.Process().children(recursive=True):
            try:
                is_page = "--type=renderer" in " ".join(process.cmdline())
                if name := "server" if process == server else "page" if is_page else None:
                    peaks[name] = max(peaks.get(name, 0), process.memory_info().rss / 1e6)
            except psutil.Error:
                continue


def cpu_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def drive(page: Page, server: psutil.Process, frames: int, takes: int) -> dict[str, str]:
    page.wait_for_selector(".row")
    page.wait_for_selector("#work", state="hidden")
    page.wait_for_selector(DRAWN)
    page.keyboard.press("ArrowDown")
    page.evaluate(TIMED_KEY, ["f", DRAWN])
    halvings = int(np.log2(frames / CLOSEST_FRAMES))
    zooms = [page.evaluate(TIMED_KEY, ["+", DRAWN]) for _ in range(halvings)]
    results = {"Zoom, median and slowest": f"{statistics.median(zooms):.0f} and {max(zooms):.0f} ms"}
    page.evaluate(TIMED_KEY, ["z", DRAWN])
    page.keyboard.press("Space")
    timings = []
    for take in range(1, takes + 1):
        before = cpu_seconds(server)
        seconds = page.evaluate(TIMED_KEY, ["r", f"#hear-{take}"]) / 1000
        timings.append((seconds, cpu_seconds(server) - before))
    for name, some in (("First take", timings[:1]), ("Further takes, slowest", timings[1:])):
        if some:
            results[name] = "{:.2f} s (server's CPU {:.2f} s)".format(*max(some))
    return results


def measure(browser: Browser, path: Path, takes: int) -> dict[str, str]:
    page = browser.new_page(viewport={"width": 1440, "height": 800})
    page.set_default_timeout(600_000)
    command = [sys.executable, "-m", "cqtdiff_jax", "edit", str(path), "--no-browser"]
    peaks, done, began = dict[str, float](), threading.Event(), time.perf_counter()
    with psutil.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        threading.Thread(target=watch_memory, args=(psutil.Process(server.pid), peaks, done)).start()
        try:
            page.goto(next(line.strip() for line in server.stdout if "http://" in line))
            page.wait_for_selector(DRAWN)
            seconds, cpu = time.perf_counter() - began, cpu_seconds(server)
            results = {"From the command to the whole picture": f"{seconds:.1f} s (server's CPU {cpu:.1f} s)"}
            results |= drive(page, server, soundfile.info(path).frames, takes)
        finally:
            done.set()
            server.terminate()
            page.close()
    return results | {f"Peak memory of the {name}": f"{size:.0f} MB" for name, size in peaks.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, nargs="+", default=[5, 60])
    parser.add_argument("--format", choices=["wav", "flac", "mp3"], default="wav")
    parser.add_argument("--takes", type=int, default=4, help="of one gap, with the bundled model")
    args = parser.parse_args()
    chromium = shutil.which(os.environ.get("CQTDIFF_CHROMIUM", "chromium"))
    if chromium is None:
        parser.error("there is no chromium on the PATH; install it, or name it in CQTDIFF_CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS.split())
        for minutes in args.minutes:
            with tempfile.TemporaryDirectory() as folder:
                write_recording(path := Path(folder, f"recording.{args.format}"), minutes)
                print(f"{minutes:g} minutes of {args.format.upper()}")
                for name, result in measure(browser, path, args.takes).items():
                    print(f"  {name}: {result}", flush=True)


if __name__ == "__main__":
    main()
