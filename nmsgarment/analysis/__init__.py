"""Pure functions of one trial's series, and the table of all outputs."""
