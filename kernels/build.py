"""Compiles kernels/*.cu to kernels/ptx, or checks what is there. `make ptx` runs this.

A source is compiled once for each type that it takes as `WEIGHT` and as `INDEX`, and the file is
named for them: product.f32.i64.ptx, dense.bf16.ptx, rewire.i32.ptx.
"""

import argparse
import ctypes
import itertools
import re
import subprocess
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent
PTX = SOURCES / "ptx"
TYPES = {"WEIGHT": ("f16", "bf16", "f32", "f64"), "INDEX": ("i32", "i64")}
ARCHITECTURES = (75, 80, 86, 89, 90, 100, 120)


def variants() -> Iterator[tuple[str, Path, list[str]]]:
    """The name, the source and the macro definitions of each PTX file."""
    for source in sorted(SOURCES.glob("*.cu")):
        macros = [macro for macro in TYPES if f"= {macro};" in source.read_text()]
        for types in itertools.product(*(TYPES[macro] for macro in macros)):
            defines = [f"-D{macro}={name}" for macro, name in zip(macros, types, strict=True)]
            yield ".".join([source.stem, *types, "ptx"]), source, defines


class Nvrtc:
    """NVIDIA's compiler as a library, which needs neither a GPU nor a host compiler."""

    def __init__(self, toolkit: Path) -> None:
        folder = toolkit / "nvidia/cuda_nvrtc/lib"
        ctypes.CDLL(str(folder / "libnvrtc-builtins.so.12.0"))  # or NVRTC would not find it
        self.library = ctypes.CDLL(str(folder / "libnvrtc.so.12"))
        self.headers = toolkit / "nvidia/cuda_runtime/include"

    def compile(self, source: Path, defines: list[str]) -> str:
        flags = ["-arch=compute_75", "-std=c++17", *defines]
        flags += [f"-I{source.parent}", f"-I{self.headers}"]
        options = (ctypes.c_char_p * len(flags))(*(flag.encode() for flag in flags))
        program = ctypes.c_void_p()
        text, name = source.read_bytes(), source.name.encode()
        self.library.nvrtcCreateProgram(ctypes.byref(program), text, name, 0, None, None)
        failed = self.library.nvrtcCompileProgram(program, len(flags), options)
        log = self._text(program, "ProgramLog")
        if failed or log:
            sys.exit(f"{source.name} with {' '.join(defines)}:\n{log}")
        ptx = self._text(program, "PTX")
        self.library.nvrtcDestroyProgram(ctypes.byref(program))
        return f"// Compiled from {source.name} by `make ptx`. Do not edit.\n{trim(ptx)}"

    def _text(self, program: ctypes.c_void_p, what: str) -> str:
        size = ctypes.c_size_t()
        getattr(self.library, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        getattr(self.library, f"nvrtcGet{what}")(program, text)
        return text.value.decode()


def trim(ptx: str) -> str:
    """Drops comments, indentation, and the unused variable that NVRTC makes of each constant."""
    lines = (" ".join(line.split("//")[0].split()) for line in ptx.splitlines())
    return "".join(f"{line}\n" for line in lines if line and not line.startswith(".global "))


def ptxas(toolkit: Path, architecture: int, file: Path | str = "-") -> list[str]:
    """The command that assembles `file`, or else its input. It fails if local memory is needed."""
    program = toolkit / "nvidia/cuda_nvcc/bin/ptxas"
    flags = ["--verbose", "--warn-on-spills", "--warn-on-local-memory-usage", "--warning-as-error"]
    return [str(program), f"-arch=sm_{architecture}", *flags, "-o", "/dev/null", str(file)]


def assemble(toolkit: Path, file: Path, architecture: int) -> int:
    """The most registers that a kernel in `file` takes. Exits if one uses local memory."""
    command = ptxas(toolkit, architecture, file)
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{file.name} for sm_{architecture}:\n{done.stderr}")
    return max(map(int, re.findall(r"Used (\d+) registers", done.stderr)))


def check(toolkit: Path, compiled: dict[str, str]) -> None:
    committed = {file.name: file.read_text() for file in PTX.glob("*.ptx")}
    if stale := sorted({name for name, _ in compiled.items() ^ committed.items()}):
        sys.exit(f"not what the sources compile to, so run `make ptx`: {', '.join(stale)}")
    print(f"The {len(committed)} PTX files are what the sources compile to.")
    with ThreadPoolExecutor(4) as pool:
        for architecture in ARCHITECTURES:
            jobs = [pool.submit(assemble, toolkit, PTX / name, architecture) for name in committed]
            registers = max(job.result() for job in jobs)
            print(f"sm_{architecture}: no spills, at most {registers} registers")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("toolkit", type=Path, help="where kernels/requirements.txt is installed")
    parser.add_argument("--check", action="store_true", help="compare and assemble; write nothing")
    args = parser.parse_args()
    nvrtc = Nvrtc(args.toolkit.resolve())
    with ThreadPoolExecutor(4) as pool:
        jobs = {name: pool.submit(nvrtc.compile, *variant) for name, *variant in variants()}
    compiled = {name: job.result() for name, job in jobs.items()}
    if args.check:
        check(args.toolkit, compiled)
        return
    for file in PTX.glob("*.ptx"):
        file.unlink()
    for name, text in compiled.items():
        (PTX / name).write_text(text)


if __name__ == "__main__":
    main()
