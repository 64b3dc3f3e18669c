"""The live view of a network. It only watches: the recorder has its own subscription."""
