"""An interpreter's picks: how well a result matches them, and networks tuned to them."""
