"""An NBD server for one Device."""
