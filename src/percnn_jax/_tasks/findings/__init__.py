"""From a finished fit to what is reported: intervals, bands, errors and warnings."""
