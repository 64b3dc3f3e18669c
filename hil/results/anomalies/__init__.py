"""Finds what is unexplained in a series of recordings, attributes it, and describes it.

Runs and measured files share this, so it knows nothing of the rig.
"""
