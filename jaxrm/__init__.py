"""Learn how to price limited stock, by posterior sampling."""
