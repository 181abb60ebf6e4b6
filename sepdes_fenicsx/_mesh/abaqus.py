"""Abaqus input files, rewritten into the plain form that meshio reads without loss."""

import io
import re
import warnings
from pathlib import Path

import numpy as np
from meshio.abaqus._abaqus import get_param_map, read_buffer

from .formats import from_meshio
from .raw import MeshError, Raw
from .text import decode

# meshio knows few of the element types that differ only in their physics.
_PLANE = r"(?:D?C2D|AC2D|CP[ES]G?|D?CAX|M3D|DS|S)"
_ALIASES = {
    _PLANE + "3": "CPS3",
    _PLANE + "4": "CPS4",
    _PLANE + "6": "CPE6",
    _PLANE + "8": "S8R",
    _PLANE + "9": "S9R5",
    r"[AD]?C3D(\d+)": r"C3D\1",
    r"DC1D(\d)": r"T3D\1",
}


def read_abaqus(path: Path) -> Raw:
    text = _text(path)
    nodes, elements, sets = [], [], []
    members: dict[tuple[str, str], list[int | str]] = {}  # Sections, or names of other sets.
    spelling: dict[str, str] = {}
    keyword = ""
    for index, section in enumerate(re.split(r"^\*", text, flags=re.MULTILINE)[1:]):
        line, _, body = section.partition("\n")
        keyword, body = line.partition(",")[0].strip().upper(), body.strip() + "\n"
        if keyword == "INSTANCE" and (body.strip() or text.upper().count("\n*INSTANCE") > 1):
            raise MeshError(
                "it assembles several parts, or moves one. Write a flat input file (in "
                "Abaqus/CAE: 'Do not use parts and assemblies in input files')."
            )
        if keyword not in ("NODE", "ELEMENT", "NSET", "ELSET") or not body.strip():
            continue
        options, kind = get_param_map(line), "NSET" if keyword[0] == "N" else "ELSET"
        parts: list[int | str] = [index]
        if keyword in ("NODE", "ELEMENT"):
            if keyword == "NODE":
                nodes.append(body)
                numbers = "\n".join(re.findall(r"^\d+", body, re.MULTILINE))
                sets.append(f"*NSET, NSET={index}\n{numbers}\n")
            else:
                elements.append(f"*ELEMENT, TYPE={_type(options['TYPE'])}, ELSET={index}\n{body}")
        elif body[0].isdigit():
            generate = ", GENERATE" if "GENERATE" in options else ""
            if generate:  # The step is optional.
                body = re.sub(r"^(\d+\s*,\s*\d+)[ ,]*$", r"\1, 1", body)
            body = re.sub(r"[ \t]", "", body)
            sets.append(f"*{kind}, {kind}={index}{generate}\n{body}")
        else:
            parts = [name.strip(' "').upper() for name in re.findall(r"[^,\n]+", body)]
        if name := (options.get(kind) or "").strip('"'):
            spelling.setdefault(name.upper(), name)  # Abaqus ignores case.
            members.setdefault((kind, name.upper()), []).extend(parts)
    if not nodes or not elements:
        raise MeshError("it has no *NODE or no *ELEMENT data: it is truncated, or no Abaqus mesh.")
    mesh = read_buffer(io.StringIO("".join(["*NODE\n", *nodes, *elements, *sets])))
    raw = from_meshio(mesh, None)

    def sections(kind: str, name: str) -> list[str]:
        parts = members.get((kind, name), [])
        return [s for p in parts for s in (sections(kind, p) if isinstance(p, str) else [str(p)])]

    for kind, name in members:
        found = sections(kind, name)
        if found and kind == "NSET":
            raw.point_sets[spelling[name]] = np.concatenate([mesh.point_sets[s] for s in found])
        elif found:
            for i, block in enumerate(raw.blocks):
                block.groups[spelling[name]] = np.concatenate([mesh.cell_sets[s][i] for s in found])
    _check_end(raw, keyword, text, path)
    return raw


def _check_end(raw: Raw, keyword: str, text: str, path: Path) -> None:
    """The format has no end marker, so truncation shows only in its symptoms."""
    used = np.unique(np.concatenate([block.nodes.ravel() for block in raw.blocks]))
    spare = "ELEMENT".startswith(keyword) and len(used) < len(raw.points)
    cut = not text.endswith("\n") and not keyword.startswith("END")
    if spare and cut:
        raise MeshError(
            "it is truncated: it stops inside a line, with nodes unused. Save it again."
        )
    if spare or cut:
        sign = "inside a line" if cut else "before all its nodes are used"
        warnings.warn(f"{path} may be truncated: it stops {sign}.", stacklevel=2)


def _text(path: Path) -> str:
    """Without comments and indentation, and with the included files in place."""
    text = re.sub(r"^[ \t]*(\*\*.*\n?)?", "", decode(path.read_bytes()), flags=re.MULTILINE)
    return re.sub(
        r'^\*INCLUDE\s*,\s*INPUT\s*=\s*"?(.*?)"? *$',
        lambda match: _text(path.parent / match[1]),
        text,
        flags=re.MULTILINE | re.IGNORECASE,
    )


def _type(name: str) -> str:
    for pattern, known in _ALIASES.items():
        if match := re.match(pattern + r"(?!\d)", name.upper()):
            return match.expand(known)
    return name.upper()
