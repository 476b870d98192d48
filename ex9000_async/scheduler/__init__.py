"""Who gets the line, and when. It runs plans of exchanges and knows no protocol."""
