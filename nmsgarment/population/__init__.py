"""What is learned across people, and how it is fitted."""
