import os

import jax
import pytest

os.environ["MPLBACKEND"] = "Agg"
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # The workers and their subprocesses share any GPU.
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: event.endswith("jaxpr_to_mlir_module_duration") and _compilations.append(event)
)


def pytest_addoption(parser):
    parser.addoption("--hurry", action="store_true", help="lower XLA's optimisation, to compile sooner")


def pytest_configure(config):
    if config.getoption("hurry"):  # Subprocesses inherit this.
        os.environ["XLA_FLAGS"] = "--xla_llvm_disable_expensive_passes=true --xla_backend_optimization_level=1"
        if jax.__version_info__ < (0, 11):
            os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


def pytest_ignore_collect(collection_path, config):
    """The GPU's tests need none of the packages that the others import."""
    if config.getoption("markexpr") == "gpu" and collection_path.is_file() and collection_path.parent.name != "gpu":
        return True
    return None


@pytest.fixture(scope="session", autouse=True)
def _shared_cache(tmp_path_factory):
    """What one worker compiles, the other can load. It lasts for this run only."""
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that JAX lowers."""
    _compilations.clear()
    return _compilations
