"""The resource models, and every decision as a pure function. Nothing here does I/O."""
