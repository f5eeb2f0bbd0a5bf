"""What training needs whatever the algorithm: settings, checkpoints, selection and run folders."""
