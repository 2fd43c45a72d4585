"""Checking arguments, and compiling kernels."""
