"""One module for each common mistake. `ranking` scores their hypotheses on all the data."""
