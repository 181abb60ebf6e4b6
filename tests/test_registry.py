"""Finding plugins, with packages that are broken or claim a name twice."""

import os
import sys

import pytest

import sepdes_fenicsx as sx
from sepdes_fenicsx import _registry
from sepdes_fenicsx._cli import main

GOOD = """
import sepdes_fenicsx as sx

class Scheme(sx.Integrator):
    order = 0.75
    def __init__(self, weight=0.3):
        self.weight = weight
    def bind(self, system, dt):
        return lambda t, u, dW: u
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes a module's class Scheme look installed, as an integrator of this name."""
    monkeypatch.syspath_prepend(tmp_path)

    def add(name, module, source):
        (tmp_path / f"{module}.py").write_text(source)
        info = tmp_path / f"{module}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {module}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(
            f"[sepdes_fenicsx.integrators]\n{name} = {module}:Scheme\n"
        )

    yield add
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


def test_only_the_requested_plugin_is_loaded(install):
    install("wanted", "pkg_wanted", GOOD)
    install("other", "pkg_other", GOOD)
    assert sx.integrator("wanted", weight=0.6).weight == 0.6
    with pytest.raises(sx.PluginError, match="other"):
        sx.integrator("unknown")
    assert "pkg_wanted" in sys.modules and "pkg_other" not in sys.modules


def test_packages_are_read_once_until_one_is_installed_or_removed(install, tmp_path, monkeypatch):
    reads, read = [], _registry.entry_points
    monkeypatch.setattr(_registry, "entry_points", lambda: reads.append(1) or read())
    sx.integrator("setdm0"), sx.integrator("setdm1"), sx.noise("white")
    assert len(reads) == 1

    os.utime(tmp_path, (0, 0))  # So that the next change shows, however coarse the clock is.
    install("setdm0", "pkg_rival", GOOD)
    with pytest.raises(sx.PluginError, match="more than once"):
        sx.integrator("setdm0")
    sys.path.remove(str(tmp_path))
    assert sx.integrator("setdm0").order == 0.5


def test_a_list_of_plugins_that_is_rewritten_in_place_is_read_again(install, tmp_path):
    install("old", "pkg_edited", GOOD)
    sx.integrator("old")
    listed = tmp_path / "pkg_edited-1.dist-info" / "entry_points.txt"
    listed.write_text(listed.read_text().replace("old", "new"))
    assert sx.integrator("new").order == 0.75


@pytest.mark.parametrize(
    ("load", "known"), [(sx.integrator, "setdm1"), (sx.noise, "matern"), (sx.backend, "leja")]
)
def test_an_unknown_name_lists_the_known_ones(load, known):
    with pytest.raises(sx.PluginError, match=f"'typo'.*{known}"):
        load("typo")


def test_an_unknown_or_missing_option_lists_the_known_ones():
    with pytest.raises(sx.PluginError, match=r"'size'.*tol, dimension"):
        sx.backend("krylov", size=6)
    with pytest.raises(sx.PluginError, match=r"'covariance'.*covariance, fraction"):
        sx.noise("kernel")


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("import no_such_library", "no_such_library"),
        ("def (", "SyntaxError"),
        ("raise SystemExit(3)", "SystemExit"),
        ("", "no attribute 'Scheme'"),
        ("Scheme = 3", "subclass of sx.Integrator"),
        ("from sepdes_fenicsx import Integrator as Scheme", "bind method"),
    ],
)
def test_a_broken_plugin_is_named_and_spares_the_others(install, capsys, source, cause):
    install("broken", "pkg_broken", source)
    install("sound", "pkg_sound", GOOD)
    with pytest.raises(sx.PluginError, match=f"'broken'.*pkg_broken.*{cause}"):
        sx.integrator("broken")
    assert sx.integrator("sound").order == 0.75

    assert main(["plugins"]) == 0
    listing = " ".join(capsys.readouterr().out.split())
    assert "integrator sound pkg_sound 0.75 (0.5) - weight=0.3" in listing
    assert "broken pkg_broken - - FAILED" in listing and cause in listing
    assert main(["plugins", "broken"]) == 2
    assert cause in capsys.readouterr().err


def test_plugins_explains_each_kind_that_has_the_name(install, capsys):
    install("white", "pkg_white", GOOD)
    assert main(["plugins", "white"]) == 0
    text = capsys.readouterr().out
    assert "integrator white(weight=0.3), from pkg_white\n\nIts class has no docstring." in text
    assert "noise white(), from sepdes-fenicsx\n\nSpace-time white noise" in text


def test_a_duplicate_names_both_packages_and_spares_the_others(install, capsys):
    install("setdm0", "pkg_rival", GOOD)
    with pytest.raises(sx.PluginError, match=r"'setdm0'.*pkg_rival and sepdes-fenicsx"):
        sx.integrator("setdm0")
    assert sx.integrator("setdm1").order == 0.5
    assert main(["plugins"]) == 0
    assert "more than once" in capsys.readouterr().out


def test_a_mistyped_declaration_is_named_and_spares_the_others(install, capsys):
    install("odd", "pkg_odd", GOOD + "    needs = None\n")
    with pytest.raises(sx.PluginError, match="needs = None"):
        sx.integrator("odd")
    assert main(["plugins"]) == 0
    assert "needs = None" in capsys.readouterr().out


def test_check_exits_with_1_on_a_wrong_scheme(install, capsys):
    install("idle", "pkg_idle", GOOD)
    assert main(["check", "integrator", "idle"]) == 1
    assert "The integrator 'idle' failed" in capsys.readouterr().out
