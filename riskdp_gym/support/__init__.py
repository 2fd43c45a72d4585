"""Checking arguments and wrappers, and compiling kernels."""
