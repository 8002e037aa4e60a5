"""Comparing our payloads with another validator's output: `diff --against`."""
