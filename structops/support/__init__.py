"""What every layer needs: input checks, errors, caching, threads and memory."""
