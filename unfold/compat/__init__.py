"""All that exists only so that the files, runs and programs of earlier releases keep working."""
