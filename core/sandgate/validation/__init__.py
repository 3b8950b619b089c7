"""Admission's verdicts. Every refusal names the field and the remedy."""
