"""The webhooks: stamping and validating our kinds, and entry to sandbox pods."""
