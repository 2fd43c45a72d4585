"""A policy's values, ranges and distributions, worked out from the model without sampling."""
