"""From a booking export to a rate for every open date."""
