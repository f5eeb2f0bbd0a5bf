"""The rules, and the class `Rule` with which they and users' rules are written."""
