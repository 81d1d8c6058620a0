"""Adds the compiled kernels to the package. Everything else is in pyproject.toml."""

import compileall
import runpy
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_py import build_py

kernels = runpy.run_path(str(Path(__file__).parent / "ccopf_dsl" / "kernels" / "build.py"))


class WithKernels(build_py):
    def run(self) -> None:
        super().run()
        kernels["compiled_into"](
            kernels["FOLDER"] if self.editable_mode else Path(self.build_lib, "ccopf_dsl", "kernels")
        )
        # pip writes bytecode only for files that it copies. Where Python may not cache it, each start would compile.
        for package in ("ccopf_dsl", "backends") if self.editable_mode else ():
            compileall.compile_dir(Path(__file__).parent / package, quiet=2)


class ForAnyPython(bdist_wheel):
    """The library is loaded by ctypes, so it depends on the platform alone."""

    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


class Compiled(Distribution):
    def has_ext_modules(self) -> bool:
        return True


setup(
    cmdclass={"build_py": WithKernels, "bdist_wheel": ForAnyPython},
    distclass=Compiled,
    setup_requires=[] if kernels["has_compiler"]() else [kernels["ZIG"]],
)
