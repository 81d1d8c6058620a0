"""Settings for the whole suite. `HYPOTHESIS_PROFILE=thorough` draws many more examples, and new ones each run."""

import os
import signal

# Before NumPy loads: on matrices this small, BLAS threads only get in each other's way.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

from hypothesis import HealthCheck, Phase, settings  # noqa: E402
from hypothesis.internal.conjecture import providers  # noqa: E402

# Hypothesis also draws the literals of whatever local modules happen to be loaded, so the seeded examples
# would depend on which tests ran before. It has no setting for this.
providers._get_local_constants = lambda: providers._local_constants

untimed = settings(deadline=None, suppress_health_check=[HealthCheck.too_slow], phases=set(Phase) - {Phase.explain})
settings.register_profile("quick", untimed, max_examples=20, derandomize=True, database=None)
settings.register_profile("thorough", untimed, max_examples=500, derandomize=False, print_blob=True)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))

# A shell starts a background job with Ctrl-C ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
