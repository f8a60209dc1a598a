"""With no GPU these tests are skipped, unless `JAX_NUM_CPU_DEVICES=2` lets one CPU device stand in for it."""

import collections

import jax
import pytest

from jaxres._numerics import placement
from jaxres._numerics.compile import Compiled
from jaxres._numerics.unstable import outside_trace


def stand_in(patch, cpus):
    """JAX's default device passes for a GPU, and these others for the CPU."""
    gpu = jax.devices()[0]
    patch.setattr(placement, "is_accelerator", lambda device: device == gpu)
    patch.setattr(placement, "_devices_of", lambda platform: cpus if platform == "cpu" else [gpu])


@pytest.fixture(autouse=True)
def gpus(monkeypatch):
    if jax.default_backend() == "cpu":
        if jax.device_count() == 1:
            pytest.skip("JAX has no GPU")
        stand_in(monkeypatch, jax.devices()[1:])
    return set(placement.default_devices())


@pytest.fixture
def cpu(gpus):
    if not (cpus := placement._devices_of("cpu")):
        pytest.skip("JAX_PLATFORMS leaves out the CPU")
    return cpus[0]


@pytest.fixture(params=["float64", "float32"])
def rtol(request):
    """Sets the precision, and gives the error that an effort may have in it."""
    with jax.enable_x64(request.param == "float64"):
        yield 1e-6 if request.param == "float64" else 1e-3


@pytest.fixture
def on_gpu(monkeypatch, gpus):
    """Counts the calls of each of the package's programs that has run on a GPU."""
    counts, call = collections.Counter(), Compiled.__call__

    def watched(program, *args, **static):
        found = call(program, *args, **static)
        if outside_trace() and any(leaf.devices() <= gpus for leaf in jax.tree.leaves(found)):
            counts[program._function.__name__] += 1
        return found

    monkeypatch.setattr(Compiled, "__call__", watched)
    return counts
