"""The two methods. Arrays in, arrays out."""
