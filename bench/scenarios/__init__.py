"""One file for each section of the performance page. They are found by being here."""
