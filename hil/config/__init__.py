"""The bench file, and the parsing that all TOML files share."""
