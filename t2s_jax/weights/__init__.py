"""Other projects' weight files, to and from parameter trees."""
