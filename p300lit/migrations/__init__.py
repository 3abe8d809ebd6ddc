"""All that knows of earlier releases. Stored work is upgraded as it is opened, so the rest knows one format."""
