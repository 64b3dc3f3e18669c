"""Checks a unit's firmware against docs/protocol.md, without instruments."""

from wbsn.hil.conform.report import Conformance, Evidence, RuleResult
from wbsn.hil.conform.runner import conform

__all__ = ["Conformance", "Evidence", "RuleResult", "conform"]
