"""What a Drive stores."""
