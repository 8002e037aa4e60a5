"""What the payloads say about routes: `validate`, `verify-path` and `filter`."""
