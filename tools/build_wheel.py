"""Builds this platform's wheel, for the tests and for a release alike.

Usage: build_wheel.py FOLDER, with the dependency group `wheel` installed.
"""

import os
import platform
import re
import subprocess
import sys
from pathlib import Path

# zig links against the symbols of this glibc, whichever one the machine has.
OLDEST_GLIBC = 2, 28


def build(folder: Path, *options: str) -> Path:
    """Returns the wheel, which is then the only one in `folder`."""
    for old in folder.glob("*.whl"):
        old.unlink()
    command = [sys.executable, "-m", "maturin", "build", "--release", "--locked", *options]
    subprocess.run(
        [*command, "--interpreter", sys.executable, "--out", str(folder)],
        env=os.environ | {"CARGO_ZIGBUILD_PYTHON_PATH": sys.executable},
        check=True,
    )
    (wheel,) = folder.glob("*.whl")
    return wheel


def audit(wheel: Path) -> None:
    """Exits unless the libraries and symbols that the wheel needs are in `OLDEST_GLIBC`."""
    report = subprocess.check_output([sys.executable, "-m", "auditwheel", "show", wheel], text=True)
    tag = re.search(r'platform\s+tag:\s+"(manylinux_(\d+)_(\d+)_\w+)"', report)
    if tag is None or (int(tag[2]), int(tag[3])) > OLDEST_GLIBC:
        sys.exit(f"{report}\n{wheel.name} needs more than its tag promises")
    print(f"auditwheel finds it consistent with {tag[1]}")


def main(folder: Path) -> None:
    if platform.libc_ver()[0] == "glibc" and platform.machine() in ("x86_64", "aarch64"):
        audit(build(folder, "--zig", "--compatibility", "manylinux_{}_{}".format(*OLDEST_GLIBC)))
    else:
        build(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
