"""Where stored pickles look for the classes that now live in `bdq.io`."""
