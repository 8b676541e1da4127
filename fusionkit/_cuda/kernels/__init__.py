"""The CUDA kernels. None adds floating-point numbers atomically, so every result can be repeated."""
