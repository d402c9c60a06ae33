"""What a job still needs, and the stages that will make it."""
