"""Decoding RPKI objects and checking them against their profiles. Each type has a module.

A decoder checks everything that the file alone can show, and raises `Rejection` for a defect.
A defect that policy may tolerate is not raised. The object lists its code in `deviations`.
"""
