"""Writes what follows from the declarations: the C header, the tables and the golden vectors."""
