"""The collector: fetches each repository that the tree wants, on its own schedule."""
