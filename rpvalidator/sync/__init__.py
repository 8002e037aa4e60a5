"""The engine of `sync` and `serve`: the collector fetches, and the validator publishes."""
