"""Checking routes against the payloads: the commands `validate`, `verify-path` and `filter`."""
