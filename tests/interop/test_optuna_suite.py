"""Optuna's own tests for samplers, which its older releases do not ship."""

import pytest

from liso_jax import interop

suite = pytest.importorskip("optuna.testing.pytest_samplers")


class TestOptunaSuite(
    suite.BasicSamplerTestCase, suite.RelativeSamplerTestCase, suite.SingleOnlySamplerTestCase
):
    @pytest.fixture
    def sampler(self):
        return lambda: interop.LisoSampler(seed=0)
