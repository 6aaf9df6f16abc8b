"""Compiling the package's CUDA C++ with NVRTC, and launching it on torch's stream."""
