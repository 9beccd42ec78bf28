"""The verdict, the figures and the HTML page."""
