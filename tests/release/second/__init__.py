"""What release 916805c added to the promises of the first."""
