"""Settings that must be made before JAX loads, and that the processes which tests start inherit."""

import os
import tempfile
from importlib.metadata import version

import pytest
from hypothesis import settings

# Tests compile far more than they compute, and these halve a CPU's compile time.
QUICK_COMPILE = (
    "--xla_backend_optimization_level=0 --xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
)
if version("jaxlib").startswith("0.10."):  # a later one would end the process, with no word, at this flag
    QUICK_COMPILE += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK_COMPILE)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # several processes share a GPU
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="t2s-tests-")
    os.environ["T2S_CACHE_DIR"] = _cache.name
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("T2S_TEST_COMPILE_CACHE", f"{_cache.name}/xla")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def true_float32():
    import jax

    with jax.default_matmul_precision("highest"):
        yield


@pytest.fixture
def t2s(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process and an empty folder. Gives its status and all it printed."""
    from t2s_jax.commands.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        capsys.readouterr()
        result = main([str(word) for word in words])
        printed = "".join(capsys.readouterr())
        assert result == status, printed
        return printed

    return run
