"""Whether all is well, and each way of telling the operator."""
