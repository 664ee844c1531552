"""What the per-frame kernels are written with: a decorator, fixed-size records and SIMD vectors."""
