"""Judging publication points in worker processes, each within its budget."""
