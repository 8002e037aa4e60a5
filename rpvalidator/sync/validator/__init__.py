"""The validator: walks the tree over the cache, judges what changed, and publishes one result."""
