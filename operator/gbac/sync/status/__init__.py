"""What each object's status is to say. Each kind has an ordered list of small rules, and the first that speaks wins."""
