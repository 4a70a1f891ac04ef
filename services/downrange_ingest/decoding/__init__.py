"""From a message body to checked samples."""
