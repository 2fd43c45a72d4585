"""Counting a problem from logged steps."""
