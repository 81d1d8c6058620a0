"""Compiles the kernels. The installer runs this file by itself, so it imports nothing from the package."""

import os
import platform
import shlex
import subprocess
import sys
import sysconfig
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

FOLDER = Path(__file__).parent
ZIG = "ziglang>=0.13"
"""A C compiler that pip installs, for a machine that has none."""

_FLAGS = [
    *("-O3", "-std=gnu11", "-shared", "-fPIC", "-fvisibility=hidden", "-fno-math-errno"),
    # A fused multiply-add rounds differently, and only some instruction sets have it.
    *("-ffp-contract=off", "-Wall", "-Wextra"),
    # `make test-sanitized` adds -Werror and the sanitizers here. A new compiler's warning must not stop an install.
    *shlex.split(os.environ.get("CCOPF_KERNEL_FLAGS", "")),
]


def library_name() -> str:
    """The name depends on the sources, flags and platform, so an outdated or foreign library is never loaded."""
    stamp = zlib.crc32(
        b"".join(file.read_bytes() for file in sorted(FOLDER.glob("*.[ch]"))) + " ".join(_FLAGS).encode()
    )
    # One macOS Python runs on two kinds of processor, and Linux has two C libraries.
    parts = sys.platform, sysconfig.get_config_var("MULTIARCH") or sysconfig.get_platform(), platform.machine()
    tag = "-".join(dict.fromkeys(word for part in parts for word in part.lower().split("-") if word))
    return f"kernels-{tag}-{stamp:08x}.{'dll' if sys.platform == 'win32' else 'so'}"


def has_compiler() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "probe.c")
        source.write_text(f'#include "{(FOLDER / "kernels.h").as_posix()}"\n')
        return any(not _fault(compiler, [source], source.with_suffix(".so")) for compiler in _compilers())


def compiled_into(folder: Path) -> Path:
    """The library in `folder`. Raises OSError with what each compiler said, if none can make it."""
    target, faults = folder / library_name(), []
    with tempfile.TemporaryDirectory(dir=folder) as private:
        made = Path(private, target.name)
        for compiler in _compilers():
            if not (fault := _fault(compiler, sorted(FOLDER.glob("*.c")), made)):
                # The rename is atomic, so another process never loads a half-written file.
                return made.replace(target)
            faults.append(fault)
    raise OSError("; ".join(faults))


def _compilers() -> Iterator[list[str]]:
    yield shlex.split(os.environ.get("CC") or "cc")
    yield [sys.executable, "-m", "ziglang", "cc", "-mcpu=baseline", "-s"]


def _fault(compiler: list[str], sources: list[Path], target: Path) -> str:
    try:
        done = subprocess.run([*compiler, *_FLAGS, "-o", target, *sources, "-lm"], capture_output=True, check=False)
    except OSError as error:
        return f"{compiler[0]}: {error.strerror}"
    return f"{shlex.join(compiler)}: {done.stderr.decode(errors='replace').strip()[-600:]}" if done.returncode else ""
