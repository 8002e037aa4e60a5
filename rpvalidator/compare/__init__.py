"""Comparing our payloads with another validator's JSON or CSV: `diff --against`."""
