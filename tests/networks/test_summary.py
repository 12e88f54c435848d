import jax
import numpy as np
import pytest

from jaxprox.networks import summary
from tests.networks.support import draw


@pytest.mark.usefixtures("quick_compilation")
def test_each_layer_has_its_row():
    params = draw(conv=(2, 2, 3, 5), stack=(2, 6, 4), bias=(2, 4))
    params["conv"][..., 1:3] = 0
    params["stack"][1] = np.outer([1, 0, -1, 1, 1, 0], [0.5, 0, 2, 3])
    table = summary(params, stacked={"conv": False, "stack": True, "bias": True})
    assert list(table) == [
        ("conv", (2, 2, 3, 5), 24, 60, 3, 5, 3, 12),
        ("stack[0]", (6, 4), 0, 24, 4, 4, 4, 6),
        ("stack[1]", (6, 4), 12, 24, 3, 4, 1, 3),
    ]
    assert str(table).splitlines()[-1].split() == ["all", "108", "33.33%"]


def test_bad_arguments_name_themselves():
    with pytest.raises(ValueError, match="no leaf with two or more axes"):
        summary(np.ones(3))
    with pytest.raises(TypeError, match="outside `jit`"):
        jax.jit(summary)(np.ones((2, 2)))


def test_a_key_named_value_is_not_taken_for_a_box():
    assert summary({"attention": {"value": np.eye(2)}})[0].layer == "attention/value"
