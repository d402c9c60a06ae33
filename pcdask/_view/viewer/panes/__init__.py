"""The viewer's figures: the planes, their tooltips and the base map."""
