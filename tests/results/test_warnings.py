"""Only our own warnings are notices."""

import pytest

SCRIPT = """
import warnings
import numpy as np
from ccopf_dsl import Notice, Study, cases
np.ones(1) / 0
warnings.warn("the script's own")
warnings.warn("assumed", Notice)
study = Study(cases.ieee14())
"""


@pytest.mark.filterwarnings("default")
def test_numpy_s_warnings_are_no_notices(ccopf, tmp_path):
    (tmp_path / "noisy.py").write_text(SCRIPT)
    assert ccopf("solve noisy.py").err.splitlines() == ["UserWarning: the script's own", "notice: assumed"]
