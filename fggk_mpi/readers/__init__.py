"""Each reader turns one format into one plain record."""
