"""Runs the checks and the benchmarks on an NVIDIA GPU, and writes one file to send to the project.

It installs what it needs, and so takes nothing itself but Python's standard library.
"""

import argparse
import getpass
import os
import platform
import re
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
ENVIRONMENT = ".venv-gpu"
MOST_LINES = 400
"""Of a part's output, half from its start and half from its end."""
FINDS_GPU = "import jax; print(jax.devices()); assert jax.default_backend() == 'gpu', 'no GPU'"


@dataclass(frozen=True)
class Part:
    name: str
    command: Sequence[str]
    needs: str | None = None
    """An earlier part, without which this one would tell nothing of the GPU."""
    seconds: float = 3600


def parts(jax: str) -> list[Part]:
    python, make = f"{ENVIRONMENT}/bin/python", ["make", "--silent"]
    pip, gpu = [python, "-m", "pip", "--disable-pip-version-check"], "JAX finds the GPU"
    tests = [python, "-m", "pytest", "-m", "operators", "-q", "--tb=short"]
    return [
        Part("install spikemat", [*make, f"{ENVIRONMENT}/test.installed"]),
        Part("install JAX", [*pip, "install", "--quiet", jax], "install spikemat"),
        Part("packages", [*pip, "list", "--format=freeze"], "install spikemat"),
        Part("doctor", [python, "-m", "spikemat", "doctor"], "install spikemat"),
        Part(gpu, [python, "-c", FINDS_GPU], "install spikemat"),
        Part("operator tests", tests, gpu),
        *(
            Part(f"benchmark: {name}", [*make, "bench", f"ONLY={name}", f"JAX={jax}"], gpu)
            for name in ("operators", "training", "procedural", "gallery")
        ),
    ]


def execute(command: Sequence[str], seconds: float = 60) -> tuple[str | None, str]:
    """Why the command failed, or `None`, and what it printed."""
    variables = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "TQDM_DISABLE": "1"}
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        try:
            process = subprocess.Popen(command, cwd=ROOT, env=variables, process_group=0, **streams)
        except OSError as error:
            return "cannot start", str(error)
        try:
            failure = f"exit status {process.returncode}" if process.wait(seconds) else None
        except subprocess.TimeoutExpired:
            failure = f"stopped after {seconds:g} s"
        finally:
            with suppress(ProcessLookupError):  # Its workers must not keep the GPU.
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        log.seek(0)
        return failure, log.read().strip()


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


def machine(gpus: str) -> str:
    system = f"Python {platform.python_version()} on {platform.platform()}"
    lines, commit = [gpus, system], ["git", "describe", "--always", "--dirty"]
    for command in commit, ["cargo", "--version"], ["nvcc", "--version"]:
        failure, output = execute(command)
        lines.append(f"{command[0]}: {'none' if failure else ' '.join(output.splitlines()[-1:])}")
    return "\n".join(lines)


def report(everything: Sequence[Part], about: str, file: Path) -> bool:
    """Runs the parts, and tells whether all passed. The file is written anew after each."""
    outcomes = {part.name: "not reached" for part in everything}
    sections = [section("Machine", about)]

    def write() -> None:
        table = ["| part | outcome |", "| --- | --- |"]
        table += [f"| {name} | {outcome} |" for name, outcome in outcomes.items()]
        file.write_text("\n".join(["# spikemat on a GPU", "", *table, "", *sections]), "utf-8")

    file.parent.mkdir(parents=True, exist_ok=True)
    write()
    for part in everything:
        print(f"{part.name}: ", end="", flush=True)
        if part.needs and outcomes[part.needs] != "passed":
            outcomes[part.name] = f'not run, as it needs "{part.needs}"'
        else:
            failure, output = execute(part.command, part.seconds)
            outcomes[part.name] = f"FAILED, {failure}" if failure else "passed"
            sections.append(section(part.name, f"$ {shlex.join(part.command)}\n{output}"))
        print(outcomes[part.name])
        write()
    return set(outcomes.values()) == {"passed"}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="where to write the report")
    parser.add_argument("--jax", default="jax[cuda12]", help="what pip installs for the GPU")
    args = parser.parse_args()
    query = "--query-gpu=name,compute_cap,memory.total,driver_version"
    failure, gpus = execute(["nvidia-smi", query, "--format=csv"])
    if failure or len(gpus.splitlines()) < 2:
        sys.exit(f"This needs an NVIDIA GPU and its driver, but nvidia-smi finds none: {gpus}")
    passed = report(parts(args.jax), machine(gpus), args.file)
    print(f"\nThe report is {args.file}. Please read it, and send it whether or not all passed.")
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
