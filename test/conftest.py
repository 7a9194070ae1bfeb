import os

# Test workers already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("RAYON_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

from hypothesis import settings
from qiskit_ibm_runtime import fake_provider

settings.register_profile("quick", max_examples=20, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

if not hasattr(fake_provider, "FakeBoston"):
    collect_ignore = [
        "device/forecast/test_bound.py",
        "device/forecast/test_device_error.py",
        "planning/packing/test_price.py",
        "synthesis/test_charge_in_z.py",
    ]
