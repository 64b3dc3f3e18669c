"""Lab Streaming Layer output and input. See docs/lsl.md. Importing this does not load liblsl."""

from wbsn.host.lsl.publisher import LslPublisher
from wbsn.host.lsl.source import LslSource

__all__ = ["LslPublisher", "LslSource"]
