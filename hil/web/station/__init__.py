"""The production station: a scan in, a saved record and its verdict out."""
