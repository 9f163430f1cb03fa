"""Settings that must be made before JAX loads, and that the processes which tests start inherit."""

import gc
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
for library in ("OMP", "OPENBLAS"):  # each core has a worker, and their threads would spin against each other
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="t2s-tests-")
    os.environ["T2S_CACHE_DIR"] = _cache.name
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ.get("T2S_TEST_COMPILE_CACHE", f"{_cache.name}/xla")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"


def pytest_collection_finish():
    gc.freeze()  # or each full collection while tracing would walk through every library


settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def true_float32():
    import jax

    with jax.default_matmul_precision("highest"):
        yield


@pytest.fixture
def no_figures(monkeypatch):
    """For a test of `analyze`'s numbers alone. Its t-SNE and its figures take half a minute."""
    monkeypatch.setattr("t2s_jax.studies.analysis._embed", lambda source, target: None)
    monkeypatch.setattr("t2s_jax.studies.figures.save_figures", lambda *arguments: None)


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
