import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")

# Two test workers share the cores, and these libraries slow to a crawl when they compete.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS"):
    os.environ.setdefault(variable, "1")


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and format samples, which the project may not hold."""
    folder = Path(os.environ.get("HEMO_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "data").is_dir():
        reason = f"No real recordings at {folder}. Set HEMO_SHARED to their folder."
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return folder
