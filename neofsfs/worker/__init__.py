"""Worker processes that carry out one job at a time on the network. They open no database."""
