"""The interactive viewer: a Bokeh page of linked planes."""
