"""What becomes of the differing claims if the paper is read otherwise where it is silent."""
