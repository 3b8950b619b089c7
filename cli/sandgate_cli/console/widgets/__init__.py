"""What the pages are made of. Text from the cluster goes only into labels and values, never into markup."""
