"""An interpreter's picks, and how well a result matches them."""
