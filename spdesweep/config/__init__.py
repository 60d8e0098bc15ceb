"""Reading and checking of config files, from their text to the equations that they state."""
