"""The webhooks: stamping and validation of our kinds, and entry to sandbox pods."""
