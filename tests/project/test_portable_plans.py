"""Plans are the same, bit for bit, with and without AVX-512."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy._core._multiarray_umath import __cpu_dispatch__, __cpu_features__

ROOT = Path(__file__).parents[2]

# NumPy's names for these features vary with its version.
AVX512 = [name for name in __cpu_dispatch__ if name.startswith(("AVX512", "X86_V4"))]
WITH_AVX512 = {"NPY_DISABLE_CPU_FEATURES": "", "OPENBLAS_CORETYPE": "SkylakeX"}
WITHOUT_AVX512 = {"NPY_DISABLE_CPU_FEATURES": " ".join(AVX512), "OPENBLAS_CORETYPE": "Haswell"}


def digests(variables):
    """NumPy and OpenBLAS choose their code when they are loaded, so this takes a new process."""
    command = [sys.executable, "-m", "tests.project.plan_digests"]
    result = subprocess.run(
        command, cwd=ROOT, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.skipif(not __cpu_features__.get("AVX512_SKX"), reason="AVX-512 is not available")
def test_plans_are_the_same_with_and_without_avx512():
    with_avx512 = digests(WITH_AVX512)
    assert with_avx512
    assert with_avx512 == digests(WITHOUT_AVX512)
