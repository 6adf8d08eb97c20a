"""What each version of the method corrected, and which of an older version's figures that can have changed."""
