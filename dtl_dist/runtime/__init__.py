"""Where tasks run: threads or a cluster, with the checks and the plan made beforehand."""
