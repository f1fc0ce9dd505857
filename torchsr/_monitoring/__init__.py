"""What the logger and the plots share."""
