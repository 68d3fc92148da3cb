"""Each module or package here is a suite. Its `main` takes the arguments that follow its name on the command line."""
