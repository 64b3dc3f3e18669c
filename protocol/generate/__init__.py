"""Generates the C header, the tables of docs/protocol.md and the test vectors from the messages."""
