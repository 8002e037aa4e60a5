"""Answers for people: why a payload is there or missing, what will lapse, what needs action.

Each answer is plain data, with a JSON record and its renderings kept apart. Nothing here decides
what is valid: verdicts are the published run's, and objects are decoded only to describe them.
"""
