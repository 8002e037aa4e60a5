"""RRDP, rsync and mirrors to bytes.

A fetch that fails raises `Rejection` and changes nothing that is held.
"""
