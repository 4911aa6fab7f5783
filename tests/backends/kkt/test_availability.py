import json

import pytest

from modelc.backends.kkt import binding, native
from modelc.backends.kkt.ldl import Ldl
from modelc.cli.main import main

pytestmark = pytest.mark.skipif(not native.routines(), reason="this CasADi lacks the routines")


@pytest.fixture
def version(monkeypatch, capfd):
    """As with a CasADi that no test has seen."""

    def run():
        native.availability.cache_clear()
        assert main(["--version", "--json"]) == 0
        return json.loads(capfd.readouterr().out)

    monkeypatch.setattr(native, "_TESTED", set())
    yield run
    native.availability.cache_clear()


def test_a_sound_build_passes_its_trial_in_silence(version):
    assert version()["linear_solver"] == "ldl"


def test_a_build_that_computes_wrongly_is_not_trusted(version, monkeypatch):
    monkeypatch.setattr(Ldl, "factorize", lambda *arguments: None)
    found = version()
    assert found["linear_solver"] == "mumps"
    assert "trial solve" in found["linear_solver_reason"]


def test_what_a_build_lacks_is_named(version, monkeypatch):
    monkeypatch.setattr(binding, "_SET_FUNCTIONS", ["absent"])
    assert "hook for MA27" in version()["linear_solver_reason"]
