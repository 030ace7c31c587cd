"""How JAX is set up for the tests and the docstrings' examples, and for their child processes.

Most of their time is tracing and compiling. With XLA_FLAGS set, even to nothing, the compiler is
left as users have it.
"""

import atexit
import gc
import os
import tempfile

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Idle threads spin on the other worker's core.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")

import jax
import pytest

jax.config.update("jax_enable_x64", True)

QUICK = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
if jax.__version_info__ < (0, 11):  # XLA aborts on a flag that it no longer has.
    QUICK.append("--xla_cpu_use_fusion_emitters=false")
IS_QUICK = os.environ.setdefault("XLA_FLAGS", " ".join(QUICK)) == " ".join(QUICK)

# The command keeps compiled programs in the user's cache folder. The tests' go elsewhere.
CACHE = tempfile.TemporaryDirectory()
atexit.register(CACHE.cleanup)
os.environ["XDG_CACHE_HOME"] = CACHE.name

# Without this, jit would give a marked test the slow code that an earlier test had compiled.
_optimising = jax.make_user_context(False)


def optimise(wanted):
    jax.config.update("jax_disable_most_optimizations", IS_QUICK and not wanted)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(IS_QUICK and not wanted)


optimise(False)


@pytest.fixture(autouse=True)
def _compiler(request):
    """Optimise code only for a test that computes for longer than it compiles."""
    wanted = IS_QUICK and request.node.get_closest_marker("optimised") is not None
    optimise(wanted)
    with _optimising(wanted):
        yield
    optimise(False)


def pytest_runtest_teardown():
    """Spare the garbage collector from walking through JAX's caches again and again."""
    gc.collect()
    gc.freeze()


gc.set_threshold(100_000)
