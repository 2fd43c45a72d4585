"""Checking arguments, wrappers and memory, and compiling kernels."""
