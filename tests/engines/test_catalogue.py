"""At default settings, every model gets Clarabel's value and duals, and a bound that holds."""

import pytest

from tests.catalogue.catalogue import MODELS
from tests.support.compare import assert_agrees_with_clarabel


@pytest.mark.parametrize("name", MODELS)
def test_model_agrees_with_clarabel(name):
    build, keywords = MODELS[name]
    assert_agrees_with_clarabel(build, **keywords)
