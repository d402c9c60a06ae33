"""What is drawn on a map: lineaments and closed features, their density and their files."""
