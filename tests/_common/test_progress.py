"""A long wait says what it is for."""

import sys
import time

import jax
import pytest

from atlas_jax._common import progress


@progress.task("step")
def step(capsys, wanted):
    """Stays in JAX's compiling, by tracing slowly, until `wanted` is shown or for a second."""

    def slow(x):
        shown = ""
        for _ in range(100):
            if wanted in (shown := shown + capsys.readouterr().err):
                break
            time.sleep(0.01)
        seen.append(shown)
        return x

    seen = []
    jax.jit(slow)(1.0)
    return seen[0]


@progress.task("whole")
def whole(capsys, wanted, progress=None):
    return step(capsys, wanted)


@pytest.mark.parametrize(
    ("terminal", "asked", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_compiling_is_named_where_bars_appear(terminal, asked, shown, capsys, monkeypatch):
    progress._tqdm(disable=True)  # its import may be slow
    monkeypatch.setattr(progress, "_DELAY", 0.05)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    text = whole(capsys, "whole: step, compiling", progress=asked)
    assert "whole: step, compiling" in text if shown else text == ""
