"""The production station, which tests each scanned board and shows its verdict."""
