"""Rules whose parameters are searched for by simulation."""
