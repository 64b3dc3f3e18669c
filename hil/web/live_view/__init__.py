"""The live view of a network. It cannot affect a recording, which has its own subscription."""
