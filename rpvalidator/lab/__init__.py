"""Issuing signed repositories, either valid or with chosen defects.

The lab shares no code with `objects/`, so an encoding mistake cannot hide a decoding mistake.
"""
