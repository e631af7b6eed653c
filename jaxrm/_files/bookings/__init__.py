"""Booking exports, with one row a booking, and histories of the rates that were posted."""
