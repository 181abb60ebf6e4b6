"""`sepdes new`: an installable package with a working plugin and its test."""

import importlib.util
import os
import re
from importlib.resources import files
from pathlib import Path
from string import Template

from .. import _registry


def scaffold(kind: str, name: str, parent: Path) -> str:
    """Writes the package, and says what to do next."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]*([-_][A-Za-z0-9]+)*", name):
        raise ValueError(
            f"{name!r} cannot be a plugin's name. Start with a letter, and use letters and digits "
            "with single hyphens or underscores between them, as in my-scheme."
        )
    folder, words = parent / name, re.split("[-_]", name.lower())
    module = "_".join(["sepdes", *words])
    if os.path.lexists(folder):
        raise FileExistsError(f"./{folder} already exists, and is left as it is. Use another name.")
    if points := _registry.installed(kind).get(name):
        raise ValueError(
            f"The {kind} {name!r} is already installed, by {_registry.package(points[0])}. "
            "Use another name."
        )
    if importlib.util.find_spec(module):
        raise ValueError(f"Its module {module} would hide an installed one. Use another name.")

    fields = {
        "kind": kind,
        "name": name,
        "module": module,
        "package": module.replace("_", "-"),
        "group": _registry.KINDS[kind][0],
        "Class": "".join(word.capitalize() for word in [*words, kind]),
    }
    templates = {"pyproject.toml": "pyproject", f"{module}.py": kind, f"test_{module}.py": "test"}
    folder.mkdir()
    for target, source in templates.items():
        text = (files(__package__) / f"{source}.template").read_text("utf-8")
        (folder / target).write_text(Template(text).substitute(fields), "utf-8")
    return (
        f"Wrote ./{folder}. Edit {folder / module}.py, then:\n"
        f"    python -m pip install -e ./{folder}\n"
        f"    sepdes check {kind} {name}"
    )
