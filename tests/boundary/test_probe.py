"""A trial decides whether programs are fused under a JAX that is new, and users can overrule it."""

import jax
import pytest

from jaxvi._jax import fusion, probe


@pytest.fixture
def new_jax(monkeypatch, tmp_path):
    monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    probe.fusion_works.cache_clear()
    yield
    probe.fusion_works.cache_clear()


def test_this_jax_passes_the_trial_and_that_is_remembered(new_jax, monkeypatch):
    monkeypatch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS", raising=False)
    assert probe.fusion_works()
    probe.fusion_works.cache_clear()
    monkeypatch.setattr(probe, "_try_apart", lambda: pytest.fail("the trial ran again"))
    assert probe.fusion_works()


def test_a_trial_that_dies_turns_fusion_off_with_one_warning(new_jax, monkeypatch):
    run = probe._try_apart
    monkeypatch.setattr(probe, "_try_apart", lambda: run("import os; os._exit(134)"))
    with pytest.warns(RuntimeWarning, match="status 134.*JAXVI_FUSION=0") as warned:
        assert not probe.fusion_works() and not probe.fusion_works()
    assert len(warned) == 1


def test_the_switch_overrules_the_trial(new_jax, monkeypatch):
    monkeypatch.setattr(probe, "_try_apart", lambda: pytest.fail("the trial ran"))
    for switch in "01":
        monkeypatch.setenv("JAXVI_FUSION", switch)
        assert fusion.is_on() == (switch == "1")
    monkeypatch.setenv("JAXVI_FUSION", "off")
    with pytest.raises(ValueError, match="JAXVI_FUSION is 'off'"):
        fusion.is_on()
