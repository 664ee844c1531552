"""Rebuild the figures in docs/. Run each as `python -m benchmarks.NAME`, or all with `make benchmarks`."""

import os

os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
