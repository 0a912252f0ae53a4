"""Runs the checks and the benchmarks on an NVIDIA GPU, and writes one file to send to the project.

With a wheel, or with spikemat installed, it uses this Python and its JAX, and needs no network and
no compiler. Otherwise it builds spikemat and installs what it needs. Either way, this script itself
takes nothing but Python's standard library.
"""

import argparse
import codecs
import getpass
import importlib.util
import math
import os
import platform
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ".venv-gpu"
MOST_LINES = 400
"""Of a part's output, half from its start and half from its end."""
QUICK_SECONDS = 280
QUICK_OPERATORS = "push-large", "stdp", "rule", "pull-large", "vmap-push", "train"
TIME_LEFT = "<seconds left>"
"""In a command, this stands for a little less than the time that the part may take."""
FINDS_GPU = "import jax; print(jax.devices()); assert jax.default_backend() == 'gpu', 'no GPU'"
LISTS_PACKAGES = (
    "from importlib.metadata import distributions; "
    'print(*sorted({f"{d.name}=={d.version}" for d in distributions()}), sep="\\n")'
)
REHEARSAL = (
    "This is a rehearsal on the CPU. Nothing ran on a GPU or on cuSPARSE, whatever its label."
)


@dataclass(frozen=True)
class Part:
    name: str
    command: Sequence[str]
    needs: str | None = None
    """An earlier part, without which this one would tell nothing of the GPU."""
    seconds: float = 3600
    packages: Sequence[str] = ()
    """It is skipped unless this Python has these."""


def parts(jax: str | None, quick: bool = False, on_cpu: bool = False) -> list[Part]:
    """What to run, the most valuable first. With `jax`, spikemat and that JAX are installed."""
    python, make = f"{ENVIRONMENT}/bin/python" if jax else sys.executable, ["make", "--silent"]
    installed = "install spikemat" if jax else None
    gpu = "JAX starts" if on_cpu else "JAX finds the GPU"

    def benchmark(name: str, *arguments: str) -> Part:
        with_peers = [*make, "bench", f"ONLY={name}", f"JAX={jax}"]
        command = with_peers if jax else [python, f"benches/{name}.py", *arguments]
        return Part(f"benchmark: {name}", command, gpu)

    pip = [python, "-m", "pip", "--disable-pip-version-check", "install", "--quiet"]
    doctor = [python, "-m", "spikemat", "doctor", *["--dtype", "float32"] * quick]
    finds = FINDS_GPU.partition("; assert")[0] if on_cpu else FINDS_GPU
    gallery = [python, "benches/gallery.py", "--seconds", TIME_LEFT, *["--small"] * on_cpu]
    gallery += ["--scale", "0.1", "--each", "40"] * quick
    # The other files of tests import many packages that these do without.
    files = [f for f in ROOT.glob("tests/*/test_*.py") if "mark.operators" in f.read_text("utf-8")]
    tests = [python, "-m", "pytest", "-p", "benches.skip_absent", "-p", "no:cacheprovider"]
    tests += [
        "-m",
        "operators",
        "-q",
        "--tb=short",
        *sorted(str(f.relative_to(ROOT)) for f in files),
    ]
    installation = [
        Part("install spikemat", [*make, f"{ENVIRONMENT}/test.installed"]),
        Part("install JAX", [*pip, str(jax)], installed),
    ]
    return [
        *(installation if jax else []),
        Part("doctor", doctor, installed, 90 if quick else 3600),
        Part(gpu, [python, "-c", finds], installed, 60 if quick else 3600),
        Part("packages", [python, "-c", LISTS_PACKAGES], installed, 10 if quick else 3600),
        Part("gallery", gallery, gpu),
        benchmark("operators", *QUICK_OPERATORS * quick),
        Part("operator tests", tests, gpu, packages=() if jax else ("pytest", "hypothesis")),
        *([] if quick else [benchmark("training"), benchmark("procedural")]),
    ]


@contextmanager
def process_group() -> Iterator[int]:
    """A group whose processes die when the block ends, or this process does, even by SIGKILL.

    Its leader waits for the end of a pipe that only this process holds, and then kills the group.
    """
    command = ["/bin/sh", "-c", "trap '' HUP INT TERM; read line; kill -s KILL 0"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0) as leader:
        try:
            yield leader.pid
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(leader.pid, signal.SIGKILL)


def execute(command: Sequence[str], seconds: float, hear: Callable[[str], object]) -> str | None:
    """Passes on what the command prints, as it comes. Returns why it failed, or `None`."""
    end, decoder = time.monotonic() + seconds, codecs.getincrementaldecoder("utf-8")("replace")
    with tempfile.TemporaryFile() as log:
        heard = 0

        def listen() -> None:
            nonlocal heard
            if new := os.pread(log.fileno(), os.fstat(log.fileno()).st_size - heard, heard):
                heard += len(new)
                hear(decoder.decode(new))

        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        try:
            with process_group() as group:
                try:
                    process = subprocess.Popen(command, cwd=ROOT, process_group=group, **streams)
                except OSError as error:
                    hear(str(error))
                    return "cannot start"
                while (left := end - time.monotonic()) > 0:
                    with suppress(subprocess.TimeoutExpired):
                        status = process.wait(min(left, 0.2))
                        return f"exit status {status}" if status else None
                    listen()
            # A process that is stuck in the driver may never end, so the wait has a limit.
            with suppress(subprocess.TimeoutExpired):
                process.wait(2)
            return f"stopped after {seconds:g} s"
        finally:
            listen()


def ask(*command: str) -> tuple[str | None, str]:
    """Why a short command failed, or `None`, and what it printed."""
    output: list[str] = []
    return execute(command, 20, output.append), "".join(output).strip()


def anonymous(text: str) -> str:
    """Without addresses, home folders, or the names of this user and this machine."""
    text = re.sub(r"\w+://\S+", "<address>", text)
    for folder, name in (ROOT, "<checkout>"), (Path.home(), "<home>"):
        if folder != folder.parent:
            text = re.sub(rf"{re.escape(str(folder))}\b", name, text)
    text = re.sub(r"/home/[^/\s]+", "<home>", text)
    host = socket.gethostname()
    names = {host: "<host>", host.partition(".")[0]: "<host>"}
    with suppress(KeyError, OSError):  # In a container, the user may have no name.
        names[getpass.getuser()] = "<user>"
    for name in filter(None, names):
        text = re.sub(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", names[name], text)
    return text


def section(title: str, output: str) -> str:
    lines, half = anonymous(output).splitlines(), MOST_LINES // 2
    if len(lines) > MOST_LINES:
        lines[half:-half] = [f"({len(lines) - MOST_LINES:,} lines left out)"]
    return "\n".join([f"## {title}", "", "````text", *lines, "````", ""])


def machine(gpus: str, builds: bool) -> str:
    system = f"Python {platform.python_version()} on {platform.platform()}"
    lines, commit = [gpus, system], ["git", "describe", "--always", "--dirty"]
    # Where cargo is rustup's, even this question can start a download.
    for command in commit, *[["cargo", "--version"]] * builds, ["nvcc", "--version"]:
        failure, output = ask(*command)
        lines.append(f"{command[0]}: {'none' if failure else ' '.join(output.splitlines()[-1:])}")
    return "\n".join(lines)


class Report:
    """The file, which is whole at every moment and has everything that the terminal has shown."""

    def __init__(self, everything: Sequence[Part], about: str, file: Path) -> None:
        self.file = file.resolve()
        self.outcomes = {part.name: "not reached" for part in everything}
        self.outputs = {"Machine": about}
        self.file.parent.mkdir(parents=True, exist_ok=True)
        self.write()

    def write(self) -> None:
        table = ["| part | outcome |", "| --- | --- |"]
        for name, outcome in self.outcomes.items():
            # A part tells in lines like these what it left out.
            notes = re.findall(r"^(?:skipped|out of time): .*", self.outputs.get(name, ""), re.M)
            table.append(anonymous(f"| {name} | {'; '.join([outcome, *notes])} |"))
        sections = [section(name, output.strip()) for name, output in self.outputs.items()]
        draft = self.file.with_name(f".{self.file.name}.draft")
        draft.write_text("\n".join(["# spikemat on a GPU", "", *table, "", *sections]), "utf-8")
        draft.replace(self.file)

    def add(self, name: str, text: str) -> None:
        self.outputs[name] = self.outputs.get(name, "") + text
        self.write()
        print(text, end="", flush=True)

    def run(self, part: Part, left: float) -> str:
        """Runs a part for at most `left` seconds, and gives its outcome."""
        if left <= 0:
            return "not reached, as time ran out"
        if part.needs and self.outcomes[part.needs] != "passed":
            return f'not run, as it needs "{part.needs}"'
        if absent := [name for name in part.packages if not importlib.util.find_spec(name)]:
            return f"skipped, for lack of {' and '.join(absent)}"
        seconds, start = min(part.seconds, left), time.monotonic()
        command = [f"{max(0, seconds - 8):.0f}" if x == TIME_LEFT else x for x in part.command]
        self.outcomes[part.name] = "cut short"  # This stays if the process is killed.
        self.add(part.name, f"$ {shlex.join(command)}\n")
        failure = execute(command, seconds, lambda text: self.add(part.name, text))
        self.add(part.name, f"\n({time.monotonic() - start:.0f} s)\n")
        if failure and failure.startswith("stopped") and left < part.seconds:
            return "cut short, as time ran out"
        return f"FAILED, {failure}" if failure else "passed"


def report(everything: Sequence[Part], about: str, file: Path, end: float = math.inf) -> bool:
    """Runs the parts until `time.monotonic()` reaches `end`, and tells whether none failed."""
    kept = Report(everything, about, file)
    for part in everything:
        kept.outcomes[part.name] = kept.run(part, end - time.monotonic())
        kept.write()
        print(f"{part.name}: {kept.outcomes[part.name]}\n", flush=True)
    return not any(outcome.startswith("FAILED") for outcome in kept.outcomes.values())


def unpack(wheel: Path, folder: str) -> None:
    """A wheel is a zip file, whose package can be imported from wherever it is unpacked."""
    try:
        with zipfile.ZipFile(wheel) as archive:
            if "spikemat/__init__.py" not in archive.namelist():
                sys.exit(f"{wheel} is not a wheel of spikemat")
            archive.extractall(folder)
    except (OSError, zipfile.BadZipFile) as error:
        sys.exit(f"cannot unpack {wheel}: {error}")


def set_variables(unpacked: str | None, on_cpu: bool) -> None:
    """Sets up the environment that all the parts inherit."""
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", TQDM_DISABLE="1")
    os.environ.update(PYTHONUNBUFFERED="1", PYTHONIOENCODING="utf-8")
    # The parts run in the checkout, where a relative path would mean something else.
    paths = filter(None, [unpacked, *os.environ.get("PYTHONPATH", "").split(os.pathsep)])
    os.environ["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, paths))
    platforms = os.environ.get("JAX_PLATFORMS")
    if on_cpu:
        os.environ["JAX_PLATFORMS"] = "cpu"
    elif platforms and "cpu" not in platforms:  # The GPU's results are compared with the CPU's.
        os.environ["JAX_PLATFORMS"] = f"{platforms},cpu"


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="where to write the report")
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--wheel", type=Path, help="take spikemat from this wheel")
    source.add_argument("--jax", help="build spikemat, and have pip install this, as jax[cuda12]")
    parser.add_argument("--quick", action="store_true", help=f"stop within {QUICK_SECONDS} s")
    parser.add_argument("--cpu", action="store_true", help="rehearse with no GPU, on small models")
    args = parser.parse_args()
    if not (args.wheel or args.jax or importlib.util.find_spec("spikemat")):
        args.jax = "jax" if args.cpu else "jax[cuda12]"
    if args.quick and args.jax:
        parser.error("--quick has no time to build spikemat: give --wheel, or install it first")
    if args.file.exists() and not args.file.is_file():
        parser.error(f"{args.file} is not a file")
    return args


def main() -> int:
    start, args = time.monotonic(), arguments()
    sys.stdout.reconfigure(errors="replace")
    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    query = "--query-gpu=name,compute_cap,memory.total,driver_version"
    failure, gpus = (None, REHEARSAL) if args.cpu else ask("nvidia-smi", query, "--format=csv")
    # Where nothing has to be installed, JAX is asked, since a container may lack nvidia-smi.
    if args.jax and not args.cpu and (failure or len(gpus.splitlines()) < 2):
        sys.exit(f"This needs an NVIDIA GPU and its driver, but nvidia-smi finds none: {gpus}")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        about = machine(gpus, builds=bool(args.jax))
        if args.wheel:
            unpack(args.wheel, folder)
            about += f"\nwheel: {args.wheel.name}"
        set_variables(folder if args.wheel else None, args.cpu)
        end = start + QUICK_SECONDS if args.quick else math.inf
        try:
            passed = report(parts(args.jax, args.quick, args.cpu), about, args.file, end)
        except OSError as error:
            sys.exit(f"cannot write the report: {error}")
    print(f"The report is {args.file}. Please read it, and send it whether or not all passed.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
