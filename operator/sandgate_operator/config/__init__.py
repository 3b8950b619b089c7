"""What the chart tells the operator: its values, and the names and ports that it installs."""
