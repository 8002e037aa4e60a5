"""One run: walk the tree, schedule fetches and workers, reuse what stands, and publish."""
