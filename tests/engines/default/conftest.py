"""Fixtures for the default solver's tests."""

import numpy as np
import pytest


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def dtype(request):
    if request.param is np.float64:
        request.getfixturevalue("x64")
    return request.param
