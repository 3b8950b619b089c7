"""What the agent serves to the operator."""
