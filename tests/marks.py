"""Marks that several files of tests share."""

import pytest


def out_of_reach(value, reason):
    """A case that should converge within the default budget, and says that it does not."""
    return pytest.param(
        value, marks=[pytest.mark.huge, pytest.mark.xfail(reason=reason, strict=True)]
    )
