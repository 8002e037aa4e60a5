"""The operator's local exceptions to the RPKI (SLURM: RFC 8416, and its version 2)."""
