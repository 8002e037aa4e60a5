"""Checking routes against the payloads: `validate`, `verify-path`, `timeline` and `what-if`."""
