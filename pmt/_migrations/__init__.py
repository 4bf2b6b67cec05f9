"""All that opens the pickles, stores and archives of earlier releases."""
