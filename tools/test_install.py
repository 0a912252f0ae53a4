"""Installs spikemat as users do, in a new environment outside the checkout, and tries it there.

Usage: test_install.py SOURCE..., each a wheel, an sdist or a git URL. A wheel is installed and run
with no Rust on the path. Each runs the README's example and the tutorials.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

TRIAL = Path(__file__).with_name("try_files.py").absolute()
PAGES = [TRIAL.parents[1] / "README.md", *sorted(TRIAL.parents[1].glob("docs/tutorial-*.md"))]


def without_rust(path: str) -> str:
    def has_rust(folder: str) -> bool:
        return any(shutil.which(tool, path=folder) for tool in ("cargo", "rustc"))

    return os.pathsep.join(folder for folder in path.split(os.pathsep) if not has_rust(folder))


def try_out(source: str, folder: Path) -> None:
    venv.create(folder / "venv", with_pip=True)
    programs = folder / "venv" / ("Scripts" if sys.platform == "win32" else "bin")
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    install = ["-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-compile"]
    if source.endswith(".whl"):
        environment["PATH"] = without_rust(environment["PATH"])
        install += ["--only-binary", ":all:"]

    def run(program: str, *arguments: str) -> None:
        subprocess.run([programs / program, *arguments], cwd=folder, env=environment, check=True)

    url = source if "://" in source else Path(source).absolute().as_uri()
    run("python", *install, f"spikemat[plot] @ {url}")
    run("spikemat", "doctor")
    run("spikemat", "demo", "--seconds", "1")
    assert (folder / "raster.png").read_bytes().startswith(b"\x89PNG")
    run("python", str(TRIAL))
    run("python", *install, "optax")
    for page in PAGES:
        blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)
        run("python", "-c", "\n".join(blocks))


def main(sources: list[str]) -> None:
    if not sources:
        sys.exit(__doc__)
    for source in sources:
        print(f"== {source}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            try_out(source, Path(folder))


if __name__ == "__main__":
    main(sys.argv[1:])
