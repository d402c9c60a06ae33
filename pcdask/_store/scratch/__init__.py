"""What a pass keeps in the store for its later tasks, and for a run that resumes it."""
