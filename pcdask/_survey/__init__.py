"""The one model of a survey: its axes, units, bins and place on the map."""
