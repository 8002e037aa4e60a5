"""The one issuer of signed repositories, sound or with chosen defects.

It shares no encoding code with `objects/`, so that a mistake in one is not mirrored in the other.
"""
