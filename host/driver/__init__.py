"""The driver of one sensor unit or sync unit."""
