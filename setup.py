"""Installs the hook in sepdes_fenicsx/_startup.py, which pyproject.toml has no words for."""

from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

HOOK = "_sepdes_fenicsx_startup"


class WithHook(build_py):
    def run(self) -> None:
        super().run()
        # An editable install discards what is built, and keeps only what is installed.
        install = self.get_finalized_command("install")
        folder = Path(install.install_lib if self.editable_mode else self.build_lib)
        self.copy_file("sepdes_fenicsx/_startup.py", str(folder / f"{HOOK}.py"))
        (folder / f"{HOOK}.pth").write_text(f"import {HOOK}\n")


setup(cmdclass={"build_py": WithHook})
