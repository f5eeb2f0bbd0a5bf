"""The Gymnasium environment, its vector form and their rendering."""
