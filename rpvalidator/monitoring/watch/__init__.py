"""`--watch`: checks the operator's own routes at each publication."""
